package integ

import (
	"bytes"
	"cmp"
	cryptorand "crypto/rand"
	"errors"
	"flag"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
)

var (
	kills = map[string]*int{
		"local":  flag.Int("local-kills", 25, "how often to kill belay on the local backend"),
		"docker": flag.Int("docker-kills", 3, "how often to kill belay on Docker"),
	}
	seed = flag.Uint64("seed", 0, "the seed of the instants of kills and of what power cuts lose; 0 picks one")
)

// seeded returns random numbers that -seed repeats.
func seeded(t *testing.T) *rand.Rand {
	n := cmp.Or(*seed, rand.Uint64())
	t.Logf("-seed %d", n)
	return rand.New(rand.NewPCG(n, n))
}

// busyWorkflow has a gate, two fan-outs, and a process that snapshots have to
// freeze. Each step says that it ran, and adds a line to a file in two halves.
const busyWorkflow = `
version: 1
secrets: [MARK]
env: {STEP: 'echo "ran $BELAY_STEP_ID"; printf %s "$BELAY_STEP_ID" >> log; sleep 0.01; echo " $BELAY_ATTEMPT" >> log'}
sandboxes: {dev: {image: IMAGE}}
steps:
  - id: make
    run: eval "$STEP"; mkdir d; seq 150000 > d/big; ln d/big linked; rm /usr/bin/vi; sleep $MARK >/dev/null 2>&1 &
  - id: fix
    gate:
      do: [{id: edit, run: eval "$STEP"; echo more >> linked}]
      check: [{id: test, run: 'eval "$STEP"; [ $(grep -c more d/big) = 2 ]'}]
  - id: best
    foreach:
      items: [1, 2]
      do: [{id: try, env: {N: "${{ item }}"}, run: eval "$STEP"; mv d/big d/big$N; echo $N > "$BELAY_OUTPUT"}]
      pick: steps.try.output
  - id: both
    parallel: {branches: {a: [{id: s, run: eval "$STEP"; rm -r d}], b: [{id: s, run: eval "$STEP"}]}}
  - id: sum
    run: eval "$STEP"; cat log; ls /usr/bin/vi 2>&1; find . -type f | sort | xargs stat -c '%n %a %h'; find . -type f | sort | xargs md5sum
`

// inspect reads a run without the time that a command takes. It returns nil if there is none.
func (u *user) inspect(id string) *engine.Run {
	u.Helper()
	store, err := state.Open(u.home)
	testbed.Check(u, err)
	defer store.Close()
	run, err := (&engine.Engine{Store: store}).Inspect(u.Context(), id)
	if !errors.Is(err, state.ErrNoSuchRun) {
		testbed.Check(u, err)
	}
	return run
}

func committed(run *engine.Run) (steps []string) {
	if run != nil {
		for _, step := range run.Steps {
			if step.Status == engine.Succeeded || step.Status == engine.Rejected {
				steps = append(steps, step.ID)
			}
		}
	}
	return steps
}

func TestRandomKills(t *testing.T) {
	t.Parallel()
	onEachBackend(t, func(u *user, backend string) {
		testbed.ShortFormIs(u, "local")
		kills := testbed.Sized(min(*kills[backend], 8), *kills[backend])
		random, mark := seeded(u.T), testbed.UniqueSeconds()
		u.write(busyWorkflow)
		u.env = []string{"MARK=" + mark}
		began := time.Now()
		u.belay("run", "w.yaml", "--id", "unbroken", "--backend", backend)
		whole, want := time.Since(began), u.belay("logs", "unbroken", "sum")
		testbed.Contains(u, want, "make 1\nfix/1/edit 1\nfix/2/edit 1\nbest/1/try 1\nsum 1\n", "./d/big2 644 2")

		var killed, inResume, runs int
		for ; killed < kills && !u.Failed(); runs++ {
			// In a new store, kills also fall on its making, and on importing and unpacking the image.
			u.home = u.TempDir()
			id := cryptorand.Text()
			var cgroups []string
			for done := false; !done; {
				before, args := u.inspect(id), []string{"resume", id}
				if before == nil {
					args = []string{"run", "w.yaml", "--id", id, "--backend", backend}
				}
				delay := time.Duration(random.Float64() * 0.6 * float64(whole))
				if killed >= kills {
					delay = time.Hour
				}
				var output string
				if output, done = u.runUntilKilled(delay, args...); !done {
					if killed++; before != nil {
						inResume++
					}
				}
				for _, step := range committed(before) {
					if strings.Contains(output, "ran "+step+"\n") {
						u.Errorf("the committed step %s ran again", step)
					}
				}
				cgroups = append(cgroups, u.sandboxCgroups()...)
			}
			testbed.Equal(u, "the final files", u.belay("logs", id, "sum"), want)
			u.belay("verify")
			u.wantNothingLeft(id, backend)
			testbed.Equal(u, "processes", strings.Join(processesWith(mark), " "), "")
			for _, cgroup := range cgroups {
				if _, err := os.Stat(cgroup); err == nil {
					u.Errorf("%s is left", cgroup)
				}
			}
			testbed.Check(u, os.RemoveAll(u.home))
		}
		u.Logf("%d kills, %d of them in a resume, over %d runs", killed, inResume, runs)
	})
}

// runUntilKilled runs a command that must succeed, unless SIGKILL gets it first.
func (u *user) runUntilKilled(delay time.Duration, args ...string) (output string, finished bool) {
	u.Helper()
	var out bytes.Buffer
	cmd := u.command(args...)
	cmd.Stdout, cmd.Stderr = &out, &out
	testbed.Check(u, cmd.Start())
	defer time.AfterFunc(delay, func() { _ = cmd.Process.Kill() }).Stop()
	if err := cmd.Wait(); err != nil && cmd.ProcessState.Exited() {
		u.Fatalf("belay %q: %v\n%s", args, err, &out)
	}
	return out.String(), cmd.ProcessState.Success()
}
