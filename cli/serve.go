package cli

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"os"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"
	"golang.org/x/term"

	"github.com/belay-run/belay/backends/fake"
	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/listen"
	"github.com/belay-run/belay/server/dockerapi"
	"github.com/belay-run/belay/state"
)

type serveOptions struct {
	socket, address, backend, level string
	tls                             listen.TLS
}

func (a *app) serveCommand() *cobra.Command {
	var opts serveOptions
	cmd := &cobra.Command{
		Use: "serve (--socket PATH | --listen ADDRESS)", Short: "Serve Docker's API on belay's own runtime", Args: takes(0, 0),
		Long: `Serve Docker's Engine API, so that the docker command, its SDKs and Compose work
on a machine with no Docker. Containers go on running when the server stops, and
the next one takes them up. Whoever can reach it can do all that you can.`,
		Example: "  belay serve --socket /tmp/belay.sock &\n  DOCKER_HOST=unix:///tmp/belay.sock docker run --rm busybox echo hello",
		RunE: a.withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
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
	flags.StringVar(&opts.level, "log-level", "info", "log from this `level` up: debug, info, warn or error")
	cmd.MarkFlagsOneRequired("socket", "listen")
	return cmd
}

// logger writes to stderr: as JSON, unless that is a terminal.
func logger(levelName string) (zerolog.Logger, error) {
	level, err := zerolog.ParseLevel(levelName)
	if err != nil || level < zerolog.DebugLevel || level > zerolog.ErrorLevel {
		return zerolog.Nop(), usagef("--log-level takes debug, info, warn or error, not %q", levelName)
	}
	log := zerolog.New(os.Stderr)
	if term.IsTerminal(int(os.Stderr.Fd())) {
		log = zerolog.New(zerolog.ConsoleWriter{Out: os.Stderr, NoColor: os.Getenv("NO_COLOR") != ""})
	}
	return log.Level(level).With().Timestamp().Logger(), nil
}

func (a *app) serve(ctx context.Context, store *state.Store, opts *serveOptions) (err error) {
	log, err := logger(opts.level)
	switch given := opts.tls; {
	case err != nil:
		return err
	case opts.backend != "local" && opts.backend != "fake":
		return usagef("--backend takes local or fake, not %q", opts.backend)
	case opts.address != "" && (given.Cert == "" || given.Key == "" || given.ClientCA == ""):
		return usagef("TCP is served only with mutual TLS; give --tls-cert, --tls-key and --tls-client-ca, or use --socket")
	case opts.address == "" && (given != listen.TLS{} || opts.socket == ""):
		return usagef("give --socket a path, and the --tls flags only with --listen")
	}
	listeners, err := opts.listen(ctx)
	for _, listener := range listeners {
		defer listener.Close()
	}
	if err != nil {
		return err
	}
	server, opened, err := a.openAPI(ctx, store, opts.backend == "fake", log)
	defer func() { err = errors.Join(err, opened.Close()) }()
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	for _, listener := range listeners {
		log.Info().Str("host", listener.Addr().Network()+"://"+listener.Addr().String()).Str("backend", opts.backend).Msg("serving the Docker API")
		group.Go(func() error { return server.Serve(ctx, listener) })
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

// openAPI starts the store's Docker API. What it has opened is to be closed even if it fails.
func (a *app) openAPI(ctx context.Context, store *state.Store, simulated bool, log zerolog.Logger) (_ *dockerapi.Server, opened closers, err error) {
	config := dockerapi.Config{Store: store, Dir: dockerapi.DirOf(store), Ephemeral: simulated, Simulated: simulated, Log: log, Version: version()}
	if simulated {
		config.Runtime = fake.NewRuntime()
		config.Dir, err = store.TempDir()
	} else if err = a.probeLocal(store); err == nil {
		config.Runtime, err = local.OpenRuntime(ctx, store, config.Dir)
	}
	if err != nil {
		return nil, nil, err
	}
	server, err := dockerapi.New(ctx, config)
	if err != nil {
		return nil, closers{config.Runtime}, err
	}
	return server, closers{config.Runtime, server}, nil
}
