// Package dockerapi serves Docker's Engine API, version 1.44 and older, on
// belay's own runtime and image store. docs/serve.md lists the endpoints.
//
// Whoever can reach a server can do all that its process can: serve it on a
// socket that only its owner can open, or behind mutual TLS.
package dockerapi

import (
	"context"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"sync"

	"github.com/rs/zerolog"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/dirlock"
	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/lifecycle"
	"github.com/belay-run/belay/server/dockerapi/internal/daemon"
	"github.com/belay-run/belay/state"
)

// Config describes a Server.
type Config struct {
	// Runtime comes from package local or package fake. The caller closes it after the server.
	Runtime lifecycle.Handle
	// Store has the images. It must be the runtime's, if that has one.
	Store *state.Store
	// Log gets each request, at the debug level, and each failure. It gets no body, query or header.
	Log zerolog.Logger
	// Version is the server's own.
	Version string
}

// Server is an http.Handler.
type Server struct {
	daemon  *daemon.Daemon
	version string
	log     zerolog.Logger
	mux     *http.ServeMux
	dir     *os.File

	// life ends each request.
	life    context.Context //nolint:containedctx // as above
	endLife context.CancelFunc
	// requests is held for reading by each one.
	requests sync.RWMutex
}

// New takes up the containers that an earlier server left, running or not.
func New(ctx context.Context, config Config) (*Server, error) {
	on := lifecycle.Unwrap(config.Runtime)
	if !on.Ephemeral && filepath.Dir(on.Dir) != config.Store.Dir() {
		return nil, fault.Newf(container.ErrInvalid, "the server needs a runtime that was opened on its own store, %s", config.Store.Dir())
	}
	s := &Server{version: config.Version, log: config.Log, mux: http.NewServeMux()}
	err := durable.MkdirAll(on.Dir)
	if err == nil && !on.Ephemeral {
		s.dir, err = dirlock.TryTake(on.Dir)
	}
	if errors.Is(err, dirlock.ErrInUse) {
		return nil, fault.Newf(container.ErrUnavailable, "another server is using %s; use that one, or give this one a BELAY_HOME of its own", config.Store.Dir())
	} else if err != nil {
		return nil, err
	}
	s.daemon, err = daemon.Open(ctx, daemon.Config{
		Runtime: on.Runtime, Store: config.Store, Dir: on.Dir, Ephemeral: on.Ephemeral, Simulated: on.Simulated, Log: config.Log,
	})
	if err != nil {
		_ = s.dir.Close()
		return nil, err
	}
	s.life, s.endLife = context.WithCancel(context.WithoutCancel(ctx))
	s.route()
	return s, nil
}

// Close ends the requests under way, and leaves containers to the runtime.
func (s *Server) Close() error {
	s.endLife()
	s.requests.Lock()
	defer s.requests.Unlock()
	s.daemon.Close()
	_ = s.dir.Close() // nil if it is ephemeral
	return nil
}
