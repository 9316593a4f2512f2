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
	"github.com/belay-run/belay/internal/catalog"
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
	Runtime lifecycle.Runtime
	// Store has the images.
	Store *state.Store
	// Dir has the volumes and records. One server uses it at a time. Unless that is Ephemeral, it must be DirOf the store.
	Dir string
	// Ephemeral stores no record, of containers or of images.
	Ephemeral bool
	// Simulated is for the fake runtime: a pull contacts no registry, and makes up an empty image.
	Simulated bool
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
	if !config.Ephemeral && config.Dir != DirOf(config.Store) {
		return nil, fault.Newf(container.ErrInvalid, "a server that is not ephemeral must use the directory %s", DirOf(config.Store))
	}
	s := &Server{version: config.Version, log: config.Log, mux: http.NewServeMux()}
	err := durable.MkdirAll(config.Dir)
	if err == nil && !config.Ephemeral {
		s.dir, err = dirlock.TryTake(config.Dir)
	}
	if errors.Is(err, dirlock.ErrInUse) {
		return nil, fault.Newf(container.ErrUnavailable, "another server is using %s; use that one, or give this one a BELAY_HOME of its own", config.Store.Dir())
	} else if err != nil {
		return nil, err
	}
	s.daemon, err = daemon.Open(ctx, daemon.Config{
		Runtime: config.Runtime, Store: config.Store, Dir: config.Dir, Ephemeral: config.Ephemeral, Simulated: config.Simulated, Log: config.Log,
	})
	if err != nil {
		_ = s.dir.Close()
		return nil, err
	}
	s.life, s.endLife = context.WithCancel(context.WithoutCancel(ctx))
	s.route()
	return s, nil
}

// DirOf returns where a store keeps the containers, volumes and networks that last.
func DirOf(store *state.Store) string { return filepath.Join(store.Dir(), catalog.Dir) }

// Close ends the requests under way, and leaves containers to the runtime.
func (s *Server) Close() error {
	s.endLife()
	s.requests.Lock()
	defer s.requests.Unlock()
	s.daemon.Close()
	_ = s.dir.Close() // nil if it is ephemeral
	return nil
}
