package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"os"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/listen"
	"github.com/belay-run/belay/server/worker"
)

type fleetFlags struct{ engine.Fleet }

func (f *fleetFlags) add(cmd *cobra.Command, usage string) {
	flags := cmd.Flags()
	flags.StringVar(&f.Address, "temporal", "", usage)
	flags.StringVar(&f.Namespace, "namespace", "", "Temporal's `namespace` (default: $TEMPORAL_NAMESPACE, or default)")
	flags.StringVar(&f.Queue, "queue", "", "Temporal's task `queue` (default belay)")
}

func (f *fleetFlags) check() error {
	if _, _, err := net.SplitHostPort(f.Address); f.Address != "" && f.Address != "none" && (err != nil || strings.Contains(f.Address, "/")) {
		return usagef("--temporal takes HOST:PORT, such as localhost:7233, and not %q", f.Address)
	}
	return nil
}

// value is nil if the flags say nothing, and has no address for "none".
func (f *fleetFlags) value() *engine.Fleet {
	switch f.Address {
	case "":
		return nil
	case "none":
		return new(engine.Fleet)
	}
	return &engine.Fleet{Address: f.Address, Namespace: cmp.Or(f.Namespace, os.Getenv("TEMPORAL_NAMESPACE"), "default"), Queue: cmp.Or(f.Queue, "belay")}
}

// connectionTo reads the variables that Temporal's own tools do.
func connectionTo(fleet engine.Fleet) (c worker.Connection, err error) {
	c = worker.Connection{Fleet: fleet, APIKey: os.Getenv("TEMPORAL_API_KEY")}
	cert, key, authority := os.Getenv("TEMPORAL_TLS_CLIENT_CERT_PATH"), os.Getenv("TEMPORAL_TLS_CLIENT_KEY_PATH"), os.Getenv("TEMPORAL_TLS_SERVER_CA_CERT_PATH")
	if wanted, _ := strconv.ParseBool(os.Getenv("TEMPORAL_TLS")); !wanted && c.APIKey+cert+key+authority == "" {
		return c, nil
	}
	if c.TLS = (&tls.Config{MinVersion: tls.VersionTLS12}); cert+key != "" {
		if c.TLS, err = (listen.TLS{Cert: cert, Key: key}).Config(); err != nil {
			return c, err
		}
	}
	if c.TLS.ServerName = os.Getenv("TEMPORAL_TLS_SERVER_NAME"); authority != "" {
		c.TLS.RootCAs, err = listen.Authorities(authority)
	}
	return c, err
}

func (a *app) submit(ctx context.Context, fleet engine.Fleet, run engine.Part) error {
	connection, err := connectionTo(fleet)
	if err != nil {
		return err
	}
	return worker.Submit(ctx, connection, run, fleet.WorkerTimeout)
}

// follow shows a run that has gone to workers, unless the user has asked not to wait.
func (a *app) follow(ctx context.Context, e *engine.Engine, run *engine.Run) (*engine.Run, error) {
	a.progress.onWorkers = true
	a.progress.note("run %s is with the workers of %s", run.ID, run.Fleet.Address)
	if a.detach {
		return run, nil
	}
	return e.Follow(ctx, run)
}
