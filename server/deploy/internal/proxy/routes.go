package proxy

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"maps"
	"net"
	"net/http"
	"net/http/httputil"
	"path"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/klauspost/compress/gzhttp"
	"golang.org/x/time/rate"

	"github.com/belay-run/belay/internal/listen"
)

// listenHTTPS is called with mu held.
func (p *Proxy) listenHTTPS() error {
	plain, err := listen.TCP(p.life, p.config.Proxy.HTTPS)
	if err != nil {
		return fmt.Errorf("listen for HTTPS: %w; free that port, or set proxy.https in the config", err)
	}
	p.https = tls.NewListener(plain, &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: []string{"h2", "http/1.1"}, GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		return p.certs.choose(hello, p.routes(strings.ToLower(hello.ServerName)))
	}})
	listener := p.https
	p.serving.Go(func() { _ = listen.Serve(p.life, listener, http.HandlerFunc(p.route), p.log) }) // it ends only with life
	return nil
}

// URL returns where a route is served.
func (p *Proxy) URL(host, prefix string) string {
	p.mu.Lock()
	defer p.mu.Unlock()
	_, port, _ := net.SplitHostPort(p.config.Proxy.HTTPS)
	if p.https != nil {
		_, port, _ = net.SplitHostPort(p.https.Addr().String())
	} else if p.config.Traefik != nil {
		port = strconv.Itoa(int(p.config.Traefik.Port))
	}
	return "https://" + strings.TrimSuffix(host+":"+port, ":443") + prefix
}

func (p *Proxy) routes(host string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, g := range p.services {
		if g.Route != nil && g.Route.Host == host {
			return true
		}
	}
	return false
}

// route picks the longest prefix that ends where a part of the path does.
func (p *Proxy) route(w http.ResponseWriter, r *http.Request) {
	host, _, _ := strings.Cut(strings.ToLower(r.Host), ":")
	within := path.Join("/", r.URL.Path) + "/"
	g := p.enter(func() (best *generation) {
		for _, g := range p.services {
			if g.Route != nil && g.Route.Host == host && strings.HasPrefix(within, g.Route.Prefix+"/") && (best == nil || len(g.Route.Prefix) > len(best.Route.Prefix)) {
				best = g
			}
		}
		return best
	})
	if g == nil {
		http.Error(w, "Nothing is deployed at this address.", http.StatusNotFound)
		return
	}
	defer g.active.Done()
	g.routed.ServeHTTP(w, r)
}

func (p *Proxy) forward(g *generation, address string) http.Handler {
	proxy := &httputil.ReverseProxy{
		Transport: g.transport, ErrorLog: log.New(io.Discard, "", 0),
		Rewrite: func(r *httputil.ProxyRequest) {
			r.Out.URL.Scheme, r.Out.URL.Host = "http", address
			r.SetXForwarded()
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			p.log.Debug().Err(err).Str("target", address).Msg("a container did not answer")
			http.Error(w, "The container did not answer.", http.StatusBadGateway)
		},
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithCancel(r.Context())
		defer cancel()
		// A client that has stopped sending, or reading, must not hold the drain up.
		cut := make(chan struct{})
		spare := context.AfterFunc(g.life, func() {
			defer close(cut)
			cancel()
			client := http.NewResponseController(w)
			_, _ = client.SetReadDeadline(time.Now()), client.SetWriteDeadline(time.Now())
		})
		defer func() {
			if !spare() {
				<-cut // w is not to be used once this returns
			}
		}()
		proxy.ServeHTTP(w, r.WithContext(ctx))
	})
}

func (p *Proxy) withMiddlewares(route *Route, handler http.Handler) http.Handler {
	if route.Compress {
		handler = gzhttp.GzipHandler(handler)
	}
	if limit := p.config.Proxy.RateLimit; route.RateLimit {
		handler = &limiter{next: handler, rate: rate.Limit(limit.Average), burst: int(limit.Burst), clients: map[string]*rate.Limiter{}}
	}
	return handler
}

// limiter has a bucket for each client's address.
type limiter struct {
	next  http.Handler
	rate  rate.Limit
	burst int

	mu      sync.Mutex
	clients map[string]*rate.Limiter
	swept   time.Time
}

func (l *limiter) allow(client string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.swept) > time.Minute {
		l.swept = time.Now()
		maps.DeleteFunc(l.clients, func(_ string, bucket *rate.Limiter) bool { return bucket.Tokens() >= float64(l.burst) })
	}
	if l.clients[client] == nil {
		l.clients[client] = rate.NewLimiter(l.rate, l.burst)
	}
	return l.clients[client].Allow()
}

func (l *limiter) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if client, _, _ := net.SplitHostPort(r.RemoteAddr); l.allow(client) {
		l.next.ServeHTTP(w, r)
		return
	}
	w.Header().Set("Retry-After", "1")
	http.Error(w, "Too many requests.", http.StatusTooManyRequests)
}
