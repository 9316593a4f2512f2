//go:build slow

package integ

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
)

func TestSlowWorkersOutliveAKillAStopAndAnOutage(t *testing.T) {
	f := newFleet(t)
	f.write(`
version: 1
sandboxes: {dev: {image: IMAGE}}
steps:
  - {id: base, run: echo 1000 > base}
  - id: each
    foreach:
      items: 0..199
      concurrency: 9
      do:
        - {id: write, env: {N: "${{ item }}"}, run: "echo $((N * N)) >> terms; sleep 0.2"}
        - {id: add, run: "echo $(($(cat base terms | xargs | tr ' ' +))) > $BELAY_OUTPUT"}
  - {id: sum, env: {SUM: "${{ sum(map(steps.each.output.branches, .output)) }}"}, run: echo sum $SUM}
`)
	killed, stopped, steady := f.worker(nil), f.worker(nil), f.worker(nil)
	f.belay(f.submit("r", "--detach", "--worker-timeout", "4s")...)
	busy := func(w *fleetWorker) {
		before := w.metric(committedRuns)
		eventually(t, "a worker is at work", func() bool { return w.metric(committedRuns) > before+5 && w.metric("belay_worker_parts_running") > 1 })
	}
	stopMidBranch := func(w *fleetWorker) {
		eventually(t, "a worker is stopped in a branch", func() bool {
			testbed.Check(t, w.Process.Signal(syscall.SIGCONT))
			busy(w)
			testbed.Check(t, w.Process.Signal(syscall.SIGSTOP))
			time.Sleep(300 * time.Millisecond) // for what it had sent to arrive
			return f.branchesOf(w) > 0
		})
	}
	stopMidBranch(killed)
	killed.end(syscall.SIGKILL)
	stopMidBranch(stopped)
	eventually(t, "their branches have moved", func() bool { return f.branchesOf(killed)+f.branchesOf(stopped) == 0 })
	testbed.Check(t, stopped.Process.Signal(syscall.SIGCONT))
	busy(stopped)
	f.s3.Kill()
	time.Sleep(2 * time.Second) // the outage
	f.s3.Start()
	testbed.Equal(t, "the run, after all that", f.show("r").Status, engine.Running)

	testbed.Contains(t, f.belay("resume", "r"), fmt.Sprintln("sum", 200*1000+199*200*399/6))
	outputs := map[string]string{}
	for _, step := range f.show("r").Steps {
		outputs[step.ID] = string(step.Output)
	}
	for n := range 200 {
		testbed.Equal(t, fmt.Sprint("branch ", n), outputs[fmt.Sprintf("each/%d/add", n)], fmt.Sprint(1000+n*n))
	}
	f.wantEachCommittedOnce(3 + 3*200)
	testbed.Equal(t, "the stopped worker lost its parts", stopped.metric(`belay_worker_parts_total{result="retried"}`) > 0, true)
	testbed.Contains(t, f.belay("verify"), "all sound")
	testbed.Equal(t, "exit statuses", fmt.Sprint(stopped.end(syscall.SIGTERM), steady.end(syscall.SIGTERM)), "0 0")
}

func TestSlowWorkersDrainAndTakeOver(t *testing.T) {
	t.Parallel()
	f, stall := newFleet(t), testbed.UniqueSeconds()
	f.write(`{version: 1, secrets: [STALL], sandboxes: {dev: {image: IMAGE}}, steps: [
  {id: big, run: head -c 8000000 /dev/urandom > big}, {id: slow, run: "echo begun; sleep 3; echo ended"},
  {id: stall, run: "echo stalling; sleep $STALL"}, {id: last, run: wc -c < big}]}`)
	stalling := func() *fleetWorker { return f.worker([]string{"STALL=" + stall}, "--secret", "STALL") }
	first := stalling()
	follower := f.startUntil("begun", f.submit("r", "--worker-timeout", "3s")...)
	testbed.Equal(t, "the follower's exit status", follower.end(syscall.SIGINT), 130)
	testbed.Contains(t, follower.stderr.String(), "It goes on")
	testbed.Equal(t, "the exit status of a worker that drains", first.end(syscall.SIGTERM), 0)
	run := f.show("r")
	testbed.Equal(t, "after the drain", fmt.Sprintln(run.Status, run.Steps[1].Status, len(run.Steps[1].Attempts), run.Steps[2].Status), "running succeeded 1 pending\n")
	testbed.Contains(t, f.fails(3, "rm", "r"), "is with the workers", "belay cancel r")

	second := stalling()
	f.startUntil("stalling", "logs", "-f", "r", "stall").end(syscall.SIGINT)
	moved := second.metric("belay_store_downloaded_bytes_total")
	testbed.Equal(t, "it fetched the image and the file once", 8e6 < moved && moved < 11e6, true)
	testbed.Contains(t, f.belay("cancel", "r"), "is cancelled")
	eventually(t, "the step has been killed", func() bool { return len(processesWith("sleep\x00"+stall)) == 0 })

	f.belay("resume", "r", "--detach", "--worker-timeout", "3s")
	eventually(t, "it stalls again", func() bool { return len(processesWith("sleep\x00"+stall)) > 0 })
	testbed.Equal(t, "it fetched no blob again", second.metric("belay_store_downloaded_bytes_total") < moved+1e5, true)
	second.end(syscall.SIGKILL)
	f.worker([]string{"STALL=0.0001"}, "--secret", "STALL")
	testbed.Contains(t, f.belay("resume", "r"), "8000000")
	f.wantEachCommittedOnce(4)
}

func TestSlowWorkersKeepAStepThroughAStallOfTemporal(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	f.write("{version: 1, sandboxes: {dev: {image: host}}, steps: [{id: a, run: echo begun; sleep 22}]}")
	f.worker(nil)
	follower := f.startUntil("begun", f.submit("r", "--worker-timeout", "5m")...)
	f.server.Signal(syscall.SIGSTOP)
	time.Sleep(18 * time.Second) // the stall, in which a heartbeat fails
	f.server.Signal(syscall.SIGCONT)
	testbed.Equal(t, "exit status", follower.end(nil), 0)
	testbed.Equal(t, "tries", len(f.show("r").Steps[0].Attempts), 1)
}

func TestSlowWorkerThatWakesLeavesItsSuccessorAlone(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	f.write("{version: 1, sandboxes: {dev: {image: host}}, steps: [{id: a, run: echo begun; sleep 8}]}")
	sleeper := f.worker(nil)
	follower := f.startUntil("begun", f.submit("r", "--worker-timeout", "4s")...)
	testbed.Check(t, sleeper.Process.Signal(syscall.SIGSTOP))
	time.Sleep(7 * time.Second) // in which the second try goes to one of its open polls
	f.worker(nil)
	eventually(t, "the step has moved", func() bool { return len(f.show("r").Steps[0].Attempts) == 2 })
	testbed.Check(t, sleeper.Process.Signal(syscall.SIGCONT))
	testbed.Equal(t, "exit status", follower.end(nil), 0)
	testbed.Contains(t, follower.stderr.String(), "step a starts over")
	testbed.Equal(t, "tries", len(f.show("r").Steps[0].Attempts), 2)
}

func TestSlowWorkerlessRunMovesBetweenMachines(t *testing.T) {
	t.Parallel()
	s3 := testbed.NewS3(t)
	first, second := machineOf(t, s3), machineOf(t, s3)
	first.write(`{version: 1, secrets: [STALL], sandboxes: {dev: {image: IMAGE}}, steps: [
  {id: a, run: echo a >> log}, {id: b, run: "echo b >> log; echo stalling; sleep $STALL"}, {id: c, run: xargs < log}]}`)
	first.env, second.env = append(first.env, "STALL=4.00001"), append(second.env, "STALL=0.00001")
	sleeper := first.startUntil("stalling", "run", "w.yaml", "--id", "r")
	testbed.Check(t, sleeper.Process.Signal(syscall.SIGSTOP))
	testbed.Equal(t, "output", second.belay("resume", "r"), "stalling\na b\n")
	testbed.Equal(t, "the exit status of the one that was taken for dead", sleeper.end(syscall.SIGCONT), 3)
	testbed.Contains(t, sleeper.stderr.String(), "another has taken run r over")
	(&fleet{user: second, s3: s3}).wantEachCommittedOnce(3)

	// Its own machine need not wait to know that a process has died, and any can ask one to stop.
	first.env = append(first.env, "STALL=600.00001")
	first.startUntil("stalling", "run", "w.yaml", "--id", "killed").end(syscall.SIGKILL)
	testbed.Equal(t, "status", first.show("killed").Status, engine.Crashed)
	running := first.startUntil("stalling", "resume", "killed")
	testbed.Contains(t, second.fails(3, "resume", "killed"), "held by another process")
	testbed.Contains(t, second.belay("cancel", "killed"), "is cancelled")
	testbed.Equal(t, "exit status", running.end(nil), 130)

	inside := machineOf(t, s3)
	inside.home = filepath.Join(inside.dir, "state")
	inside.write("{version: 1, sandboxes: {dev: {image: host, copy: {.: .}}}, steps: [{id: a, run: ls}]}")
	testbed.Equal(t, "what is copied from around the state directory", inside.belay("run", "w.yaml", "--store", "s3://belay/other"), "w.yaml\n")

	blobs, _ := filepath.Glob(filepath.Join(s3.Dir, "team", "blobs", "sha256", "*"))
	testbed.Check(t, os.WriteFile(blobs[0], []byte("damage"), 0o600))
	stdout, _, status := first.try("verify", "--quarantine")
	testbed.Contains(t, fmt.Sprint(status, stdout), "3", "s3://belay/team/blobs/sha256/"+filepath.Base(blobs[0]))
	first.belay("rm", "r", "killed")
	first.belay("gc")
	left, _ := filepath.Glob(filepath.Join(s3.Dir, "team", "[bjr]*", "*", "*"))
	testbed.Equal(t, "objects left", fmt.Sprint(left), "[]")

	testbed.Contains(t, first.fails(2, "ls", "--store", "s3://absent"), "there is no bucket absent")
	testbed.Contains(t, first.fails(2, "ls", "--store", "s3:/belay"), "write s3://bucket/prefix")
	for _, wrong := range []string{"AWS_SECRET_ACCESS_KEY=wrong", "AWS_ACCESS_KEY_ID=wrong"} {
		first.env = append(first.env, wrong)
		testbed.Contains(t, first.fails(3, "ls"), "check AWS_ACCESS_KEY_ID")
	}
}
