package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/docker/docker/client"
	"github.com/spf13/cobra"

	"github.com/belay-run/belay/backends/compose"
	"github.com/belay-run/belay/backends/fake"
	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/state"
)

var backendNames = []string{"auto", "local", "docker", "fake"}

// backendName is a flag that takes one of backendNames.
type backendName string

func (b *backendName) String() string { return string(*b) }
func (*backendName) Type() string     { return "name" }

func (b *backendName) Set(name string) error {
	if !slices.Contains(backendNames, name) {
		return fmt.Errorf("use one of: %s", strings.Join(backendNames, ", "))
	}
	*b = backendName(name)
	return nil
}

func backendFlag(cmd *cobra.Command, name *string, usage string) {
	cmd.Flags().Var((*backendName)(name), "backend", "where sandboxes run: "+strings.Join(backendNames, ", ")+usage)
}

const asBefore = " (default: the one that the run used last)"

// engine opens the store, and returns an engine that reports to the terminal.
func (a *app) engine(ctx context.Context) (*engine.Engine, error) {
	home, err := a.home()
	if err != nil {
		return nil, err
	}
	var store *state.Store
	if location := a.location(); isURL(location) && !a.thisMachine {
		store, err = state.OpenBucket(ctx, location, home)
	} else {
		store, err = state.Open(home)
	}
	if err != nil {
		return nil, err
	}
	store.WarnOfOutages(a.progress.warn)
	return &engine.Engine{
		Store: store, Open: backends{a, store}.open, Observe: a.progress.observe, Submit: a.submit, Traces: a.traces,
		DeployServer: func(context.Context) (engine.DeployServer, error) { return a.deployServer(store.Home()) },
	}, nil
}

// isURL also takes one that is mistyped, for which a directory would be made.
var isURL = regexp.MustCompile(`(?i)^(s3:|\w+:/)`).MatchString

func (a *app) location() string { return cmp.Or(a.store, os.Getenv("BELAY_STORE")) }

// home returns this machine's state directory, which is also the store unless that is a bucket.
func (a *app) home() (string, error) {
	if location := a.location(); location != "" && !isURL(location) {
		return filepath.Abs(location)
	}
	return state.DefaultDir()
}

// withOwnStore is withEngine for a command that is about this machine, whatever bucket has the runs.
func (a *app) withOwnStore(run func(context.Context, *engine.Engine, []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		a.thisMachine = true
		return a.withEngine(run)(cmd, args)
	}
}

// withEngine adapts a command that needs the engine.
func (a *app) withEngine(run func(context.Context, *engine.Engine, []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		e, err := a.engine(cmd.Context())
		if err != nil {
			return err
		}
		defer e.Store.Close()
		return run(cmd.Context(), e, args)
	}
}

// defaultSnapshotCap is the snapshot.max_size of a sandbox that sets none. It is well above what an install adds.
const defaultSnapshotCap = 10 << 30

type backends struct {
	*app
	store *state.Store
}

// probeLocal says why there can be no local sandboxes in a store, if so.
func (a *app) probeLocal(store *state.Store) error {
	if a.notRoot != nil {
		return a.notRoot
	}
	return local.Probe(store.Dir())
}

func (b backends) open(ctx context.Context, req engine.BackendRequest) (backend engine.Backend, name string, err error) {
	switch name = req.Name; name {
	case "local":
		backend, err = b.local(req)
	case "docker":
		backend, err = b.docker(ctx, req)
	case "fake":
		backend, err = b.fake(req)
	default:
		return b.auto(ctx, req)
	}
	return backend, name, err
}

func (b backends) auto(ctx context.Context, req engine.BackendRequest) (engine.Backend, string, error) {
	// Docker can also build a lab's images, and may have them already.
	if req.Workflow.HasLab() && dockerAnswers(ctx) {
		backend, err := b.docker(ctx, req)
		if err == nil {
			b.progress.note("using Docker, since the workflow has a lab")
		}
		return backend, "docker", err
	}
	backend, notLocal := b.local(req)
	if notLocal == nil {
		return backend, "local", nil
	}
	if errors.Is(notLocal, syscall.ENOSPC) {
		return nil, "", notLocal
	}
	backend, notDocker := b.docker(ctx, req)
	if notDocker != nil {
		return nil, "", fault.Newf(container.ErrUnavailable, "no backend can run this here:\n  local: %v\n  docker: %v", notLocal, notDocker)
	}
	b.progress.note("using Docker, since %s", strings.SplitN(notLocal.Error(), ";", 2)[0])
	return backend, "docker", nil
}

func (b backends) local(req engine.BackendRequest) (engine.Backend, error) {
	if req.Workflow != nil {
		if req.Runtime != "" {
			return nil, usagef("the local backend has no runtime %s; use the Docker backend", req.Runtime)
		}
		if err := b.probeLocal(b.store); err != nil {
			return nil, err
		}
	}
	sandboxes, err := local.New(b.store.Dir(), req.Label, b.store.Blobs(),
		local.WithWarnings(b.progress.warn), local.WithEgress(req.Egress), local.WithSnapshotMaxBlobBytes(defaultSnapshotCap))
	if err != nil {
		return nil, err
	}
	return &withLabs{Backend: sandboxes, backends: b, request: req}, nil
}

// dockerBackend owns its client.
type dockerBackend struct {
	*compose.Backend
	client *client.Client
}

func (d dockerBackend) Close() error { return errors.Join(d.Backend.Close(), d.client.Close()) }

func (b backends) docker(ctx context.Context, req engine.BackendRequest) (engine.Backend, error) {
	cli, _, err := dialDocker(ctx)
	if err != nil {
		return nil, err
	}
	backend, err := b.compose(cli, req)
	if err != nil {
		return nil, errors.Join(err, cli.Close())
	}
	return dockerBackend{backend, cli}, nil
}

func (b backends) compose(cli *client.Client, req engine.BackendRequest) (*compose.Backend, error) {
	opts := []compose.Option{
		compose.WithWarnings(b.progress.warn), compose.WithSecrets(req.Secrets), compose.WithKey(b.store.Key),
		compose.WithEgress(req.Egress), compose.WithRuntime(req.Runtime), compose.WithSnapshotMaxBlobBytes(defaultSnapshotCap),
	}
	if req.HostAccess {
		opts = append(opts, compose.WithHostAccess())
	}
	return compose.New(cli, req.Label, b.store.Blobs(), opts...)
}

func (b backends) fake(req engine.BackendRequest) (engine.Backend, error) {
	backend, err := fake.New(req.Label, b.store.Blobs(), fake.WithSnapshotMaxBlobBytes(defaultSnapshotCap))
	if err != nil {
		return nil, err
	}
	backend.OnOther(fake.Reply("", 0))
	if req.Workflow != nil {
		b.progress.warn("the fake backend runs no commands: each step succeeds, with no output and no changes")
	}
	return backend, nil
}
