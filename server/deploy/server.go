// Package deploy runs containers in environments, each a Docker API endpoint, and
// updates them with health checks and rollback. docs/deploy.md describes it, and
// openapi.yaml its API.
package deploy

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"

	"github.com/docker/docker/client"
	"github.com/rs/zerolog"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/dirlock"
	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/listen"
	"github.com/belay-run/belay/server/deploy/internal/access"
	"github.com/belay-run/belay/server/deploy/internal/config"
	"github.com/belay-run/belay/server/deploy/internal/notify"
	"github.com/belay-run/belay/server/deploy/internal/proxy"
	"github.com/belay-run/belay/state"
)

// Config describes a Server.
type Config struct {
	// Store keeps the records and the audit log. One server uses it at a time.
	Store *state.Store
	// File declares the environments. Without one there is an embedded one, "local", which pulls with this user's Docker credentials.
	File string
	// Embedded connects an environment that has no daemon of its own. The server closes the client.
	Embedded func() (*client.Client, error)
	Log      zerolog.Logger
}

// Server is an http.Handler for callers who have a token.
type Server struct {
	config *config.Config
	store  *state.Store
	dir    *os.File
	log    zerolog.Logger
	// key makes fingerprints of requests, from which their variables cannot be guessed.
	key []byte

	environments map[string]*environment
	tokens       *access.Tokens
	teams        *access.Teams
	proxy        *proxy.Proxy
	notifier     *notify.Notifier
	mux          *http.ServeMux

	life    context.Context //nolint:containedctx // a change outlasts its request
	endLife context.CancelFunc
	changes sync.WaitGroup
	// requests is held for reading by each one.
	requests sync.RWMutex

	mu          sync.Mutex
	deployments map[string]*deployment
}

// New serves the traffic of the store's deployments, and finishes or rolls back
// each change that an earlier server left under way.
func New(ctx context.Context, c Config) (_ *Server, err error) {
	s := &Server{config: config.Default(), store: c.Store, log: c.Log, environments: map[string]*environment{}, deployments: map[string]*deployment{}}
	if c.File != "" {
		if s.config, err = config.Load(c.File); err != nil {
			return nil, err
		}
	}
	s.life, s.endLife = context.WithCancel(context.WithoutCancel(ctx))
	if err := s.open(c); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	s.route()
	return s, nil
}

func (s *Server) open(c Config) (err error) {
	dir := filepath.Join(s.store.Dir(), "deploy")
	if err = durable.MkdirAll(filepath.Join(dir, recordsDir)); err == nil {
		s.dir, err = dirlock.TryTake(dir)
	}
	if errors.Is(err, dirlock.ErrInUse) {
		return fault.Newf(container.ErrUnavailable, "another server is using %s; use that one, or give this one a BELAY_HOME of its own", s.store.Dir())
	} else if err != nil {
		return err
	}
	if s.key, err = s.store.Key(); err != nil {
		return err
	}
	if s.config.Auth != nil {
		if s.tokens, err = access.NewTokens(s.life, s.config.Auth, s.log); err != nil {
			return err
		}
	}
	if s.teams, err = access.NewTeams(s.config.LDAP); err != nil {
		return err
	}
	for name, declared := range s.config.Environments {
		e := &environment{Environment: declared, ownCredentials: s.config.Implied}
		if e.docker, err = connect(declared, c.Embedded); err != nil {
			return fmt.Errorf("environment %s: %w", name, err)
		}
		s.environments[e.ID] = e
	}
	if s.proxy, err = proxy.New(s.config, dir, s.log); err != nil {
		return err
	}
	if s.notifier, err = notify.Open(s.config, dir, s.log); err != nil {
		return err
	}
	return s.recover()
}

// Listen opens the address that the file gives for the API, with its TLS. If there is none, it returns nil.
func (s *Server) Listen(ctx context.Context) (net.Listener, error) {
	if s.config.Listen == "" {
		return nil, nil
	}
	if s.config.TLS == nil {
		return listen.TCP(ctx, s.config.Listen)
	}
	secure, err := listen.TLS{Cert: string(s.config.TLS.Cert), Key: string(s.config.TLS.Key)}.Config()
	if err != nil {
		return nil, err
	}
	plain, err := listen.TCP(ctx, s.config.Listen)
	if err != nil {
		return nil, err
	}
	return tls.NewListener(plain, secure), nil
}

// Idle reports whether nothing is deployed, and no request is under way.
func (s *Server) Idle() bool {
	if !s.requests.TryLock() {
		return false
	}
	defer s.requests.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.deployments) == 0
}

// Close stops serving traffic, and leaves the containers running. A change that is under way is left to the next server.
func (s *Server) Close() (err error) {
	s.endLife()
	s.requests.Lock()
	defer s.requests.Unlock()
	s.changes.Wait()
	if s.notifier != nil {
		s.notifier.Close()
	}
	if s.proxy != nil {
		s.proxy.Close()
	}
	for _, e := range s.environments {
		err = errors.Join(err, e.docker.Close())
	}
	_ = s.dir.Close() // nil if it was never taken
	return err
}
