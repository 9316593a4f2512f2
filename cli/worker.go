package cli

import (
	"context"
	"net/http"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/spf13/cobra"

	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/listen"
	"github.com/belay-run/belay/server/worker"
)

type workerFlags struct {
	fleet          fleetFlags
	config         worker.Config
	secrets        []string
	hostAccess     bool
	metrics, level string
}

func (a *app) workerCommand() *cobra.Command {
	var f workerFlags
	cmd := &cobra.Command{
		Use: "worker --temporal ADDRESS", Short: "Execute the runs that are submitted to a Temporal task queue", Args: takes(0, 0),
		Long: `Take runs, and branches of their fan-outs, from a Temporal task queue. All workers of
a queue need the same --store, in a bucket. On SIGTERM the running steps end, and the
rest of their runs go to other workers.`,
		Example: "  belay worker --temporal localhost:7233 --store s3://belay/team --secret ANTHROPIC_API_KEY",
		RunE:    a.withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error { return a.work(ctx, e, &f) }),
	}
	f.fleet.add(cmd, "take work from the Temporal server at this `address`")
	_ = cmd.MarkFlagRequired("temporal") // fails only for an unknown flag
	flags := cmd.Flags()
	flags.IntVar(&f.config.Concurrency, "concurrency", runtime.NumCPU(), "execute this `number` of runs and branches at once")
	flags.DurationVar(&f.config.Drain, "drain", 10*time.Minute, "on SIGTERM, give running steps this `time` to end")
	flags.StringArrayVar(&f.secrets, "secret", nil, "let workflows have the variable of this `name` as a secret (repeatable)")
	flags.BoolVar(&f.hostAccess, "allow-host-access", false, "take runs whose labs may reach into this machine")
	flags.StringVar(&f.metrics, "metrics", "", "serve Prometheus metrics at this `address`, such as :9464, under /metrics")
	levelFlag(cmd, &f.level)
	return needsRoot(cmd)
}

func (a *app) work(ctx context.Context, e *engine.Engine, f *workerFlags) (err error) {
	config, fleet := f.config, f.fleet.value()
	switch {
	case !e.Store.Shared():
		return usagef("workers share their runs through a bucket; give --store s3://BUCKET/PREFIX, or set BELAY_STORE")
	case config.Concurrency < 1 || fleet == nil || fleet.Address == "":
		return usagef("--temporal needs an address, and --concurrency must be at least 1")
	}
	if err := f.fleet.check(); err != nil {
		return err
	}
	for _, name := range f.secrets {
		if _, set := os.LookupEnv(name); !set {
			return usagef("--secret %s names a variable that is not set", name)
		}
	}
	if config.Log, err = logger(f.level); err != nil {
		return err
	}
	if config.Connection, err = connectionTo(*fleet); err != nil {
		return err
	}
	// A bucket that cannot be written to is better found now than by the first run.
	if _, err := e.Store.Blobs().Has(ctx, digest.FromString("")); err != nil {
		return err
	}
	_, _ = local.Prune(ctx, e.Store.Dir(), local.PruneOptions{Keep: func(digest.Digest) bool { return true }}) // what a killed worker left; gc reports on it
	if err := e.Store.Close(); err != nil {
		return err
	}
	config.NewEngine = func(ctx context.Context) (*engine.Engine, error) { return a.workerEngine(ctx, f) }
	if f.metrics != "" {
		listener, err := listen.TCP(ctx, f.metrics)
		if err != nil {
			return err
		}
		registry, mux := prometheus.NewRegistry(), http.NewServeMux()
		registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
		mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
		config.Metrics = registry
		serving, stop := context.WithCancel(context.WithoutCancel(ctx)) // through the drain too
		defer stop()
		go func() { _ = listen.Serve(serving, listener, mux, config.Log) }()
	}
	return worker.Run(ctx, config)
}

// workerEngine gives runs only what the worker's flags allow, since whoever can write to the bucket can submit one.
func (a *app) workerEngine(ctx context.Context, f *workerFlags) (*engine.Engine, error) {
	e, err := a.engine(ctx)
	if err != nil {
		return nil, err
	}
	e.LookupEnv = func(name string) (string, bool) { return os.Getenv(name), slices.Contains(f.secrets, name) }
	open := e.Open
	e.Open = func(ctx context.Context, req engine.BackendRequest) (engine.Backend, string, error) {
		if req.HostAccess && !f.hostAccess {
			return nil, "", usagef("the run's labs may reach into their host, and this worker was not started with --allow-host-access")
		}
		return open(ctx, req)
	}
	return e, nil
}
