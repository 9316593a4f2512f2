//go:build slow

package integ

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
	"github.com/belay-run/belay/state"
)

// fleet is a bucket and a Temporal server, with a user who submits to them.
type fleet struct {
	*user
	s3       *testbed.S3
	temporal string
	server   *testbed.Server
}

func newFleet(t *testing.T) *fleet {
	f := &fleet{s3: testbed.NewS3(t), temporal: testbed.FreeAddress(t)}
	f.server = testbed.StartServer(t, f.temporal, testbed.Tool(t, "temporal"), "-listen", f.temporal)
	f.user = machineOf(t, f.s3)
	return f
}

// machineOf returns a user with a state directory of their own, whose runs are in a bucket.
func machineOf(t *testing.T, s3 *testbed.S3) *user {
	u := newUser(t, "local")
	u.env = append(slices.Clone(s3.Env), "BELAY_STORE=s3://belay/team")
	u.withoutDocker("local")
	return u
}

type fleetWorker struct {
	background
	*user
	log     *logOf
	metrics string
}

func (f *fleet) worker(env []string, args ...string) *fleetWorker {
	w := &fleetWorker{user: machineOf(f.T, f.s3), metrics: testbed.FreeAddress(f)}
	w.env = append(w.env, env...)
	w.background, w.log = w.startServer("taking work", append([]string{"worker", "--temporal", f.temporal, "--metrics", w.metrics, "--concurrency", "3"}, args...)...)
	f.Cleanup(func() {
		if w.end(syscall.SIGKILL); f.Failed() {
			f.Logf("a worker said:\n%.3000s", w.log)
		}
	})
	return w
}

// metric adds up the series whose lines start with prefix.
func (w *fleetWorker) metric(prefix string) (sum float64) {
	for line := range strings.Lines(fetch(w.T, "http://"+w.metrics+"/metrics")) {
		if fields := strings.Fields(line); strings.HasPrefix(line, prefix) {
			value, _ := strconv.ParseFloat(fields[len(fields)-1], 64)
			sum += value
		}
	}
	return sum
}

const committedRuns = `belay_worker_steps_total{kind="run",status="succeeded"}`

func (f *fleet) submit(id string, more ...string) []string {
	return append([]string{"run", "w.yaml", "--id", id, "--temporal", f.temporal}, more...)
}

type recordData struct{ Step, Status, Part, Worker string }

// records returns those of a type, in order. It reads the bucket's own files.
func (f *fleet) records(recordType string) (all []recordData) {
	files, _ := filepath.Glob(filepath.Join(f.s3.Dir, "team", "journals", "*", "0*"))
	for _, file := range files {
		line, err := os.ReadFile(file)
		testbed.Check(f, err)
		if record := dockertest.Decode[state.Record](f, string(line[9:])); record.Type == recordType {
			all = append(all, dockertest.Decode[recordData](f, string(record.Data)))
		}
	}
	return all
}

// branchesOf counts those of a foreach that are not committed, and that a worker was the last to claim.
func (f *fleet) branchesOf(w *fleetWorker) (count int) {
	workers := map[string]string{}
	for _, claim := range f.records("part_claimed") {
		workers[strings.Replace(claim.Part, "#", "/", 1)] = claim.Worker
	}
	for _, ended := range f.records("step_ended") {
		delete(workers, ended.Step)
	}
	for branch, worker := range workers {
		if branch != "" && strings.HasPrefix(worker, fmt.Sprint(w.Process.Pid, "@")) {
			count++
		}
	}
	return count
}

func (f *fleet) wantEachCommittedOnce(steps int) {
	f.Helper()
	counts := map[string]int{}
	for _, ended := range f.records("step_ended") {
		if ended.Status == string(engine.Succeeded) {
			counts[ended.Step]++
		}
	}
	testbed.Equal(f, "committed steps", len(counts), steps)
	for step, count := range counts {
		testbed.Equal(f, fmt.Sprint("the commits of ", step), count, 1)
	}
}
