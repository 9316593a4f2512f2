package cli

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/docker/docker/client"
	"github.com/rs/zerolog"
	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/belay-run/belay/backends/fake"
	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/listen"
	"github.com/belay-run/belay/server/deploy"
	"github.com/belay-run/belay/server/dockerapi"
	"github.com/belay-run/belay/state"
)

type serveOptions struct {
	socket, address, backend, level string
	tls                             listen.TLS
	deployConfig                    string
	// whileDeployed is for a server that belay deploy has started.
	whileDeployed bool
}

func (a *app) serveCommand() *cobra.Command {
	var opts serveOptions
	cmd := &cobra.Command{
		Use: "serve [--socket PATH] [--listen ADDRESS] [--deploy CONFIG]", Short: "Serve Docker's API on belay's own runtime, and deployments", Args: takes(0, 0),
		Long: `Serve Docker's Engine API, so that the docker command, its SDKs and Compose work
on a machine with no Docker. Containers go on running when the server stops, and
the next one takes them up. Whoever can reach it can do all that you can.

It also takes your deployments and carries their traffic; with --deploy, a team's.`,
		Example: "  belay serve --socket /tmp/belay.sock &\n  DOCKER_HOST=unix:///tmp/belay.sock docker run --rm busybox echo hello",
		RunE: a.withOwnStore(func(ctx context.Context, e *engine.Engine, _ []string) error {
			return a.serve(ctx, e.Store, &opts)
		}),
	}
	flags := cmd.Flags()
	flags.StringVar(&opts.socket, "socket", "", "listen on a Unix socket at this `path`, which only you can open")
	flags.StringVar(&opts.address, "listen", "", "listen on this TCP `address`, such as :2376, with mutual TLS")
	flags.StringVar(&opts.tls.Cert, "tls-cert", "", "the server's certificate, as a PEM `file`")
	flags.StringVar(&opts.tls.Key, "tls-key", "", "the server's key, as a PEM `file`")
	flags.StringVar(&opts.tls.ClientCA, "tls-client-ca", "", "admit the clients that a certificate in this PEM `file` has signed")
	flags.StringVar(&opts.backend, "backend", "local", "the runtime's `name`: local, or fake for one that runs nothing")
	levelFlag(cmd, &opts.level)
	flags.StringVar(&opts.deployConfig, "deploy", "", "take deployments to the environments that this config `file` declares")
	flags.BoolVar(&opts.whileDeployed, "while-deployed", false, "exit once nothing is deployed")
	return cmd
}

func (opts *serveOptions) check() error {
	switch given := opts.tls; {
	case opts.backend != "local" && opts.backend != "fake":
		return usagef("--backend takes local or fake, not %q", opts.backend)
	case opts.address != "" && (given.Cert == "" || given.Key == "" || given.ClientCA == ""):
		return usagef("TCP is served only with mutual TLS; give --tls-cert, --tls-key and --tls-client-ca, or use --socket")
	case opts.address == "" && given != listen.TLS{}:
		return usagef("the --tls flags go with --listen")
	case opts.socket == "" && opts.address == "" && opts.deployConfig == "" && !opts.whileDeployed:
		return usagef("give --socket, --listen or --deploy; see belay serve --help")
	}
	return nil
}

// serving is what one belay serve has opened.
type serving struct {
	*app
	*serveOptions
	store  *state.Store
	log    zerolog.Logger
	opened closers
	// docker is nil until something needs it.
	docker   *dockerapi.Server
	handlers map[net.Listener]http.Handler
}

func (a *app) serve(ctx context.Context, store *state.Store, opts *serveOptions) (err error) {
	s := &serving{app: a, serveOptions: opts, store: store, handlers: map[net.Listener]http.Handler{}}
	s.log, err = logger(opts.level)
	if err != nil {
		return err
	}
	if err := opts.check(); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.opened.Close()) }()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	listeners, err := opts.listen(ctx)
	for _, listener := range listeners {
		defer listener.Close()
		if err == nil {
			s.handlers[listener], err = s.dockerAPI(ctx)
		}
	}
	if err == nil && (opts.backend != "fake" || opts.deployConfig != "") {
		err = s.openDeployments(ctx, stop)
	}
	if err != nil {
		return err
	}
	for _, listener := range listeners {
		s.log.Info().Str("host", listener.Addr().Network()+"://"+listener.Addr().String()).Str("backend", opts.backend).Msg("serving the Docker API")
	}
	group, ctx := errgroup.WithContext(ctx)
	for listener, handler := range s.handlers {
		group.Go(func() error { return listen.Serve(ctx, listener, handler, s.log) })
	}
	return group.Wait()
}

func (opts *serveOptions) listen(ctx context.Context) (listeners []net.Listener, err error) {
	if opts.address != "" {
		config, err := opts.tls.Config()
		if err != nil {
			return nil, err
		}
		plain, err := listen.TCP(ctx, opts.address)
		if err != nil {
			return nil, err
		}
		listeners = append(listeners, tls.NewListener(plain, config))
	}
	if opts.socket != "" {
		socket, err := listen.Socket(ctx, opts.socket)
		if err != nil {
			return listeners, err
		}
		listeners = append(listeners, socket)
	}
	return listeners, nil
}

func (s *serving) dockerAPI(ctx context.Context) (_ *dockerapi.Server, err error) {
	if s.docker != nil {
		return s.docker, nil
	}
	config := dockerapi.Config{Store: s.store, Log: s.log, Version: version()}
	if s.backend == "fake" {
		var dir string
		dir, err = s.store.TempDir()
		config.Runtime = fake.NewRuntime(dir)
	} else if err = s.probeLocal(s.store); err == nil {
		config.Runtime, err = local.OpenRuntime(ctx, s.store)
	}
	if err != nil {
		return nil, err
	}
	s.opened = append(s.opened, config.Runtime)
	if s.docker, err = dockerapi.New(ctx, config); err == nil {
		s.opened = append(s.opened, s.docker)
	} else if s.runningAlready(ctx) {
		err = fmt.Errorf("%w. It answers at unix://%s", err, filepath.Join(s.store.Dir(), ownSocket))
	}
	return s.docker, err
}

func (s *serving) runningAlready(ctx context.Context) bool {
	conn, err := listen.DialIn(ctx, s.store.Dir(), ownSocket)
	return err == nil && conn.Close() == nil
}

// openDeployments serves them to the store's owner, beside any Docker API, and to whomever the config says.
func (s *serving) openDeployments(ctx context.Context, stop func()) error {
	server, err := deploy.New(ctx, deploy.Config{Store: s.store, File: s.deployConfig, Log: s.log, Embedded: func() (*client.Client, error) {
		docker, err := s.dockerAPI(ctx)
		if err != nil {
			return nil, err
		}
		return docker.Client()
	}})
	if err != nil {
		return err
	}
	s.opened = append(s.opened, server)
	dir, err := os.Open(s.store.Dir())
	if err != nil {
		return err
	}
	s.opened = append(s.opened, dir)
	public, err := server.Listen(ctx)
	if err != nil {
		return err
	}
	own, err := listen.SocketIn(ctx, dir, ownSocket)
	if err != nil {
		return err
	}
	var lastUse atomic.Pointer[time.Time]
	lastUse.Store(new(time.Now()))
	s.handlers[own] = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() { lastUse.Store(new(time.Now())) }()
		if s.docker != nil && !strings.HasPrefix(r.URL.Path, "/api/") {
			s.docker.ServeHTTP(w, r)
		} else {
			server.ForOwner().ServeHTTP(w, r)
		}
	})
	if s.whileDeployed {
		go func() {
			for ; ctx.Err() == nil; time.Sleep(200 * time.Millisecond) {
				if server.Idle() && time.Since(*lastUse.Load()) > 2*time.Second {
					stop()
				}
			}
		}()
	}
	event := s.log.Info().Int("pid", os.Getpid())
	if public != nil {
		s.handlers[public], event = server, event.Str("address", public.Addr().String())
	}
	event.Msg("taking deployments")
	return nil
}
