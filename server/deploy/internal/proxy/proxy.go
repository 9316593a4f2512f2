// Package proxy owns the host ports and routes of deployments, so that those stay
// up while the containers behind them change.
//
// What is known to be HTTP is switched request by request, so that a connection
// which is kept alive moves too. All else is switched connection by connection.
package proxy

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/belay-run/belay/server/deploy/internal/config"
)

// Service is where one deployment's traffic goes.
type Service struct {
	// Ports are those that Reserve has given it.
	Ports map[Port]Target
	// Route may be nil.
	Route *Route
}

// Target is a container's port.
type Target struct {
	Address string
	HTTP    bool
}

// Route takes the HTTPS requests for a host whose path is within Prefix.
type Route struct {
	Host, Prefix        string
	Compress, RateLimit bool
	Address             string
}

// Proxy is safe for concurrent use.
type Proxy struct {
	config  *config.Config
	certs   *certificates
	log     zerolog.Logger
	life    context.Context //nolint:containedctx // the listeners' lifetime
	endLife context.CancelFunc
	serving sync.WaitGroup

	mu       sync.Mutex
	ports    map[Port]*hostPort
	services map[string]*generation
	// https is nil until there is a route.
	https net.Listener
}

// generation is a Service from one Switch to the next.
type generation struct {
	Service
	transport *http.Transport
	routed    http.Handler
	// active counts its requests and connections. None is added once it has been replaced.
	active sync.WaitGroup
	// life ends them.
	life    context.Context //nolint:containedctx // as above
	endLife context.CancelFunc
}

// New returns one that listens nowhere yet. If it has to make its own certificates, their authority is kept in dir.
func New(c *config.Config, dir string, log zerolog.Logger) (*Proxy, error) {
	certs, err := newCertificates(c.Proxy.Certificates, dir)
	p := &Proxy{config: c, certs: certs, log: log, ports: map[Port]*hostPort{}, services: map[string]*generation{}}
	p.life, p.endLife = context.WithCancel(context.Background())
	return p, err
}

// Close drops every listener and connection. Traefik's file stays.
func (p *Proxy) Close() {
	p.endLife()
	p.serving.Wait()
	for _, g := range p.services {
		g.transport.CloseIdleConnections()
	}
}

func (p *Proxy) newGeneration(s Service) *generation {
	g := &generation{Service: s, transport: &http.Transport{
		DialContext: (&net.Dialer{Timeout: dialTimeout}).DialContext, MaxIdleConnsPerHost: 64, IdleConnTimeout: 30 * time.Second, DisableCompression: true,
	}}
	if g.life, g.endLife = context.WithCancel(p.life); s.Route != nil {
		g.routed = p.withMiddlewares(s.Route, p.forward(g, s.Route.Address))
	}
	return g
}

// Restore serves these from the start. It returns an error for each owner that is not served in full.
func (p *Proxy) Restore(services map[string]Service) map[string]error {
	failures := map[string]error{}
	for owner, s := range services {
		for port := range s.Ports {
			if _, err := p.Reserve(owner, port); err != nil {
				failures[owner] = err
			}
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for owner, s := range services {
		p.services[owner] = p.newGeneration(s)
	}
	if err := p.publishRoutes(p.services); err != nil {
		failures[""] = err
	}
	return failures
}

// Mend tries again whatever Restore could not do for an owner.
func (p *Proxy) Mend(owner string) error {
	p.mu.Lock()
	g, err := p.services[owner], p.publishRoutes(p.services)
	p.mu.Unlock()
	for port := range cmp.Or(g, new(generation)).Ports {
		_, failed := p.Reserve(owner, port)
		err = errors.Join(err, failed)
	}
	return err
}

// Switch sends all of an owner's new traffic to s, or with nil nowhere. drain waits
// for the old traffic to end, for the time that the config allows, and then cuts it.
func (p *Proxy) Switch(owner string, s *Service) (drain func(context.Context), err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	old, services := p.services[owner], maps.Clone(p.services)
	if delete(services, owner); s != nil {
		services[owner] = p.newGeneration(*s)
	}
	if s != nil && s.Route != nil || old != nil && old.Route != nil {
		if err := p.publishRoutes(services); err != nil {
			return nil, err
		}
	}
	p.services = services
	return func(ctx context.Context) {
		if old == nil {
			return
		}
		ctx, cancel := context.WithTimeout(ctx, time.Duration(p.config.Rollout.Drain))
		defer cancel()
		if p.config.Traefik != nil && old.Route != nil && s != nil {
			<-ctx.Done() // there is no seeing Traefik's requests
		}
		defer context.AfterFunc(ctx, old.endLife)()
		old.active.Wait()
		old.endLife()
		old.transport.CloseIdleConnections()
	}, nil
}

// publishRoutes is called with mu held.
func (p *Proxy) publishRoutes(services map[string]*generation) error {
	if p.config.Traefik != nil {
		return writeTraefik(p.config, services)
	}
	if p.https == nil && slices.ContainsFunc(slices.Collect(maps.Values(services)), func(g *generation) bool { return g.Route != nil }) {
		return p.listenHTTPS()
	}
	return nil
}

// enter finds a generation and counts one more use of it, which the caller must end. pick is called with mu held.
func (p *Proxy) enter(pick func() *generation) *generation {
	p.mu.Lock()
	defer p.mu.Unlock()
	g := pick()
	if g != nil {
		g.active.Add(1)
	}
	return g
}
