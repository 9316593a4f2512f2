package integ

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
	"github.com/belay-run/belay/state/snapshot"
)

const chainWorkflow = `
version: 1
sandboxes: {dev: {image: IMAGE, copy: {w.yaml: /workspace/}}}
steps:
  - {id: one, run: echo one | tee -a log, capture: [log]}
  - {id: two, run: echo two | tee -a log; date +%N > unlike-any-other}
  - {id: wait, approve: Go on}
  - {id: three, run: cat log}
`

// flip changes one bit of a file, and returns what undoes that.
func flip(t *testing.T, file string, at func(data []byte) int) (undo func()) {
	t.Helper()
	data, err := os.ReadFile(file)
	testbed.Check(t, err)
	i := at(data)
	toggle := func() {
		data[i] ^= 4
		testbed.Check(t, os.WriteFile(file, data, 0o600))
	}
	toggle()
	return toggle
}

func middle(data []byte) int { return len(data) / 2 }

func (u *user) verdict() (v engine.Verdict) {
	u.Helper()
	stdout, _, status := u.try("verify", "--json")
	testbed.Check(u, json.Unmarshal([]byte(stdout), &v))
	testbed.Equal(u, "verify's exit status", status, map[bool]int{true: 3}[len(v.BadBlobs)+len(v.BadRuns) > 0])
	return v
}

// topPart returns the file of the first part of a snapshot's last layer.
func (u *user) topPart(ref container.SnapshotRef) string {
	u.Helper()
	store, err := state.Open(u.home)
	testbed.Check(u, err)
	m, err := snapshot.Load(u.Context(), store.Blobs(), ref)
	testbed.Check(u, err)
	parts, err := m.Layers[len(m.Layers)-1].Parts(u.Context(), store.Blobs())
	testbed.Check(u, err)
	return filepath.Join(u.home, "blobs", "sha256", parts[0].Digest.Encoded())
}

func TestEveryDamagedBlobIsTracedToItsRun(t *testing.T) {
	t.Parallel()
	u := newUser(t, "local")
	u.write(chainWorkflow)
	u.fails(4, "run", "w.yaml", "--id", "r")
	u.belay("gc")
	blobs, _ := filepath.Glob(filepath.Join(u.home, "blobs", "sha256", "*"))
	testbed.Equal(t, "blobs checked", u.verdict().Blobs, len(blobs))
	for _, blob := range blobs {
		want := func(missing bool) {
			v := u.verdict()
			if len(v.BadBlobs) != 1 || v.BadBlobs[0].Digest.Encoded() != filepath.Base(blob) || v.BadBlobs[0].Missing != missing || len(v.BadRuns) != 1 {
				t.Errorf("for %s, the verdict is %+v", blob, v)
			}
		}
		undo := flip(t, blob, middle)
		want(false)
		testbed.Check(t, os.Remove(blob))
		want(true)
		undo()
	}
}

func TestResumeOffersTheLastSoundStep(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string]func(*user){
		"blob": func(u *user) {
			flip(u.T, u.topPart(u.show("r").Steps[1].Snapshots["dev"]), middle)
			testbed.Contains(u, strings.Join(u.verdict().BadRuns[0].Steps, " "), "two wait")
		},
		"journal": func(u *user) {
			flip(u.T, filepath.Join(u.home, "runs", "r", "journal"), func(data []byte) int { return strings.Index(string(data), `"step":"two"`) })
			testbed.Contains(u, u.fails(3, "gc"), "no blob was removed", "belay verify r")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			u := newUser(t, "local")
			u.write(chainWorkflow)
			u.fails(4, "run", "w.yaml", "--id", "r")
			u.belay("approve", "r", "wait", "--no-resume")
			damage(u)
			const offer = "The last sound step is one, of those that a fork can follow. To go on from there: belay fork r --from two"
			testbed.Contains(t, u.fails(3, "resume", "r"), "damaged", offer)
			report, _, _ := u.try("verify")
			testbed.Contains(t, report, "Run r\n", offer)

			u.fails(4, "fork", "r", "--from", "two", "--id", "mended")
			testbed.Equal(t, "files", u.belay("approve", "mended", "wait"), "one\ntwo\n")
			u.belay("rm", "r")
			u.belay("gc")
			u.belay("verify")
		})
	}
}

func TestQuarantineLetsAnImageBeStoredAgain(t *testing.T) {
	t.Parallel()
	u := newUser(t, "local")
	u.write(chainWorkflow)
	u.fails(4, "run", "w.yaml", "--id", "r")
	blobs, _ := filepath.Glob(filepath.Join(u.home, "blobs", "sha256", "*"))
	for _, blob := range blobs {
		if info, err := os.Stat(blob); err == nil && info.Size() > 100_000 {
			flip(t, blob, middle)
		}
	}
	u.belay("gc", "--cache")
	testbed.Contains(t, u.fails(3, "approve", "r", "wait"), "damaged", "--quarantine")
	testbed.Contains(t, u.fails(3, "verify", "--quarantine"), filepath.Join(u.home, "damaged"))
	u.fails(4, "run", "w.yaml")
	testbed.Equal(t, "files", u.belay("resume", "r"), "one\ntwo\n")
	u.belay("verify")
}

func TestTwentyProcessesShareAStoreWithGC(t *testing.T) {
	t.Parallel()
	u := newUser(t, "local")
	u.write(busyWorkflow)
	u.env = []string{"MARK=" + testbed.UniqueSeconds()}
	must := func(args ...string) string {
		out, err := u.command(args...).CombinedOutput()
		if err != nil {
			t.Errorf("belay %q: %v\n%s", args, err, out)
		}
		return string(out)
	}
	var runners, collectors sync.WaitGroup
	sums := make([]string, 20)
	for i := range sums {
		runners.Go(func() {
			// Removing a run turns blobs that others may be about to use into garbage.
			id := fmt.Sprint(i, rand.Text())
			must("run", "w.yaml", "--id", id)
			must("verify", id)
			if sums[i] = must("logs", id, "sum"); i%2 == 0 {
				must("rm", id)
			}
		})
	}
	done := make(chan struct{})
	for _, args := range [][]string{{"gc", "--cache"}, {"gc"}, {"verify"}} {
		collectors.Go(func() {
			for running := true; running; {
				select {
				case <-done:
					running = false
				default:
				}
				must(args...)
			}
		})
	}
	runners.Wait()
	close(done)
	collectors.Wait()
	testbed.Contains(t, sums[0], "best/1/try 1\nsum 1\n")
	for _, sum := range sums {
		testbed.Equal(t, "the final files", sum, sums[0])
	}
	testbed.Equal(t, "runs", u.verdict().Runs, 10)
	u.wantNothingLeft("", "local")
}
