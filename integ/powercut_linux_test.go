//go:build slow

package integ

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/powercut"
	"github.com/belay-run/belay/state"
)

// The check of the gate runs in a fork, so the layers before it are unpacked.
const powerWorkflow = `
version: 1
sandboxes: {dev: {image: %s, copy: {w.yaml: /workspace/}}}
steps:
  - {id: make, run: "echo ran make; mkdir d; seq 3000 > d/f; ln -s d/f l; rm /etc/group; echo make >> log", capture: [log]}
  - id: fix
    gate:
      do: [{id: edit, run: "echo ran fix/1/edit; rm -r d; mkdir d; seq 2000 > d/g; echo edit >> log"}]
      check: [{id: test, run: "echo ran fix/1/test; [ -s d/g ]"}]
  - {id: sum, run: "echo ran sum; cat log; ls /etc/group d 2>&1; md5sum d/* w.yaml /usr/bin/busybox"}
`

// outcome is a store after a cut, with the steps that had been reported as committed by then.
type outcome struct {
	*powercut.Remains
	reported []string
}

// cutEverywhere calls work with an engine on home. For each sync, it returns the outcomes in
// which none, some and all of what had not been synced is lost.
func cutEverywhere(t *testing.T, home string, work func(*engine.Engine)) (outcomes []outcome) {
	var mu sync.Mutex
	var reported []string
	random := seeded(t)
	stop := powercut.Watch(home, func(disk *powercut.Disk) {
		mu.Lock()
		defer mu.Unlock()
		for _, chance := range []float64{0, 0.6, 1} {
			outcomes = append(outcomes, outcome{disk.Cut(random, chance), slices.Clone(reported)})
		}
	})
	defer func() { stop(); t.Logf("%d cuts, %d outcomes", len(outcomes)/3, len(outcomes)) }()
	store, err := state.Open(home)
	testbed.Check(t, err)
	defer store.Close()
	work(&engine.Engine{
		Store: store,
		Open: func(_ context.Context, req engine.BackendRequest) (engine.Backend, string, error) {
			backend, err := local.New(home, req.Label, store.Blobs())
			return backend, "local", err
		},
		Observe: func(e engine.Event) {
			mu.Lock()
			defer mu.Unlock()
			if e.Kind == engine.EventStepEnded {
				reported = append(reported, e.Step)
			}
		},
	})
	return outcomes
}

// after calls check with a user whose store is each outcome in turn.
func (u *user) after(outcomes []outcome, check func(u *user, reported []string)) {
	u.Run("outcomes", func(t *testing.T) {
		for i, o := range outcomes {
			t.Run(fmt.Sprint(i), func(t *testing.T) {
				t.Parallel()
				survivor := &user{T: t, dir: u.dir, home: filepath.Join(t.TempDir(), "home")}
				o.Write(t, survivor.home)
				survivor.belay("verify")
				check(survivor, o.reported)
			})
		}
	})
}

func TestSlowPowerCuts(t *testing.T) {
	t.Setenv("BELAY_INIT", filepath.Join(bin, "belay-init"))
	u := newUser(t, "local")
	files := testbed.BusyboxFiles(t, "sh", "cat", "ls", "ln", "rm", "mkdir", "seq", "md5sum")
	u.write(fmt.Sprintf(powerWorkflow, testbed.Layout(t, testbed.Image(t, v1.Config{}, testbed.Layer(t, files)))))
	wf, err := engine.LoadWorkflow(filepath.Join(u.dir, "w.yaml"))
	testbed.Check(t, err)

	outcomes := cutEverywhere(t, u.home, func(e *engine.Engine) {
		_, err := e.Start(t.Context(), wf, engine.StartOptions{ID: "r"})
		testbed.Check(t, err)
	})
	want := u.belay("logs", "r", "sum")
	testbed.Contains(t, want, "make\nedit\n", "No such file", "d/g")
	u.after(outcomes, func(u *user, reported []string) {
		run, args := u.inspect("r"), []string{"resume", "r"}
		if run == nil {
			args = []string{"run", "w.yaml", "--id", "r"}
		}
		output := u.belay(args...)
		for _, step := range reported {
			if !slices.Contains(committed(run), step) || strings.Contains(output, "ran "+step+"\n") {
				u.Errorf("step %s was reported as committed, and was lost", step)
			}
		}
		// A log that was stored before the cut says nothing of the unpacked layers, and a fork does.
		testbed.Equal(u, "the final files", u.belay("fork", "r", "--from", "sum"), want)
		u.wantNothingLeft("r", "local")
	})

	// One run is old enough to go, and shares its image and its first layers with one that stays.
	began := time.Now()
	u.fails(0, "fork", "r", "--from", "fix", "--id", "kept")
	outcomes = cutEverywhere(t, u.home, func(e *engine.Engine) {
		garbage, err := e.GC(t.Context(), engine.GCOptions{OlderThan: time.Since(began)})
		pruned, failed := local.Prune(t.Context(), u.home, local.PruneOptions{})
		testbed.Check(t, errors.Join(err, failed))
		if !slices.Equal(garbage.Runs, []string{"r"}) || len(garbage.Blobs) == 0 || pruned.Layers == 0 {
			t.Fatalf("gc removed %+v and %+v", garbage, pruned)
		}
	})
	u.after(outcomes, func(u *user, _ []string) {
		testbed.Equal(u, "the final files", u.belay("fork", "kept", "--from", "sum"), want)
		u.belay("gc")
		u.belay("verify")
		u.wantNothingLeft("kept", "local")
	})
	testbed.Check(t, os.RemoveAll(u.home))
}
