package local

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/backends/local/internal/keeper"
	"github.com/belay-run/belay/backends/local/internal/tasks"
	"github.com/belay-run/belay/internal/dirlock"
	"github.com/belay-run/belay/internal/guest"
	"github.com/belay-run/belay/internal/lifecycle"
	"github.com/belay-run/belay/state"
)

func openRuntime(ctx context.Context, store *state.Store, dir string, ephemeral bool) (lifecycle.Runtime, error) {
	if err := probe(store.Dir()); err != nil {
		return nil, err
	}
	initPath, err := guest.Locate(runtime.GOARCH)
	if err != nil {
		return nil, unavailable("%w; %s", err, guest.HowToInstall)
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	return keeper.Open(ctx, keeper.Config{Dir: dir, Store: store.Dir(), InitPath: initPath, Ephemeral: ephemeral})
}

// heldRuntime keeps its directory from counting as a leftover.
type heldRuntime struct {
	lifecycle.Runtime
	held *os.File
}

func (r heldRuntime) Close() error {
	defer r.held.Close()
	return errors.Join(r.Runtime.Close(), sweepSandbox(r.held.Name()))
}

func openEphemeralRuntime(ctx context.Context, store *state.Store, runID string) (lifecycle.Runtime, string, error) {
	held, err := makeSandboxDir(store.Dir(), runID, sandbox.NewID())
	if err != nil {
		return nil, "", err
	}
	inner, err := openRuntime(ctx, store, held.Name(), true)
	if err != nil {
		return nil, "", errors.Join(err, os.RemoveAll(held.Name()), held.Close())
	}
	return heldRuntime{inner, held}, held.Name(), nil
}

// reapContainers ends what is left of an ephemeral runtime in dir, if that is one's.
func reapContainers(dir string) error {
	containers := filepath.Join(dir, keeper.ContainersDir)
	// A keeper whose client has died is itself cleaning up.
	for deadline := time.Now().Add(10 * time.Second); ; time.Sleep(10 * time.Millisecond) {
		taken, err := dirlock.TryTake(containers)
		switch {
		case errors.Is(err, os.ErrNotExist):
			return nil
		case err == nil:
			defer taken.Close()
			return tasks.Reap(containers)
		case !errors.Is(err, dirlock.ErrInUse) || time.Now().After(deadline):
			return err
		}
	}
}
