//go:build slow

package integ

import (
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.temporal.io/api/enums/v1"
	"go.temporal.io/api/workflowservice/v1"
	"go.temporal.io/sdk/client"
	"go.temporal.io/sdk/log"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/listen"
	"github.com/belay-run/belay/internal/testbed"
)

var branches = flag.Int("branches", 1200, "how wide TestSlowWorkerHistoriesStayShort fans out")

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
	busy(killed)
	killed.end(syscall.SIGKILL)
	busy(stopped)
	interrupted := func() (n int) {
		for _, step := range f.show("r").Steps {
			for _, attempt := range step.Attempts {
				if attempt.Status == engine.Interrupted {
					n++
				}
			}
		}
		return n
	}
	eventually(t, "the killed worker's branches have moved", func() bool { return interrupted() > 0 })
	busy(stopped)
	before := interrupted()
	testbed.Check(t, stopped.Process.Signal(syscall.SIGSTOP))
	eventually(t, "the stopped worker's branches have moved", func() bool { return interrupted() > before })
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

const flowOnWorkers = `
version: 1
secrets: [TOKEN]
inputs: {word: {default: first}}
sandboxes: {dev: {image: IMAGE, copy: {given: /workspace/}}}
steps:
  - {id: start, env: {WORD: "${{ inputs.word }}"}, run: "cat given; echo token $TOKEN; echo $WORD > word"}
  - id: fix
    gate:
      do: [{id: edit, run: echo x >> marks}]
      check:
        - id: both
          parallel:
            branches:
              plain: [{id: ok, run: "true"}]
              nested: [{id: sizes, foreach: {items: [1, 2], do: [{id: enough, env: {N: "${{ item }}"}, run: "echo too few; test $(wc -l < marks) -ge $N"}]}}]
  - id: best
    foreach: {items: [3, 5, 4], pick: item, do: [{id: try, env: {N: "${{ item }}"}, run: echo $N > picked}, {id: ask, if: item == 5, approve: "Five?"}]}
  - {id: last, run: cat word marks picked | xargs}
`

func TestSlowWorkersRunWhatOneMachineDoes(t *testing.T) {
	t.Parallel()
	f, spans := newFleet(t), new(logOf)
	collector := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(spans, r.Body) }))
	t.Cleanup(collector.Close)
	env := []string{"TOKEN=secret-of-the-workers", "OTEL_EXPORTER_OTLP_ENDPOINT=" + collector.URL, "OTEL_BSP_SCHEDULE_DELAY=100"}
	f.worker(env, "--secret", "TOKEN")
	f.worker(env, "--secret", "TOKEN")
	f.write(flowOnWorkers)
	testbed.WriteFiles(t, f.dir, map[string]string{"given": "content-of-a-file\n"})
	f.env = append(f.env, env[1], "TRACEPARENT=00-"+fmt.Sprintf("%x", "sixteen-bytes-id")+"-0000000000000001-01")
	stdout, stderr, status := f.try(f.submit("r")...)
	testbed.Equal(t, "exit status", status, 4)
	testbed.Contains(t, stdout+stderr, "content-of-a-file\ntoken ***\n", "fix/1/both/nested/sizes/1/enough | too few", "fix/1 is rejected", "approval: Five?", "belay approve r best/1/ask")

	other := machineOf(t, f.s3)
	testbed.Contains(t, other.belay("approve", "r", "ask"), "first x x 5\n")
	testbed.Contains(t, other.belay("ls"), "succeeded  4/4")
	testbed.Contains(t, other.belay("show", "r"), "picked best/1", "Workers:")
	testbed.Contains(t, string(other.show("r").Steps[2].Output), `"feedback": "too few`)
	testbed.Equal(t, "logs", other.belay("logs", "r", "start"), "content-of-a-file\ntoken ***\n")
	testbed.Contains(t, other.belay("diff", "r", "best"), "A /workspace/picked")
	other.fails(4, "fork", "r", "--from", "start", "--id", "fork", "--input", "word=second")
	other.env = append(other.env, "TOKEN=mine")
	testbed.Contains(t, other.belay("approve", "fork", "ask", "--temporal", "none"), "second x x 5\n")

	eventually(t, "the spans have come", func() bool { return strings.Contains(spans.String(), "step last") })
	testbed.Contains(t, spans.String(), "submit w", "part w", "step enough", "fix/2/edit")
	testbed.Equal(t, "the workers' spans are in the submitter's trace", strings.Count(spans.String(), "sixteen-bytes-id") > 20, true)
	histories, _ := f.histories()
	for _, private := range []string{"secret-of-the-workers", "content-of-a-file", "too few", "Five?"} {
		testbed.Equal(t, private+" is in a history", strings.Contains(histories, private), false)
	}
	testbed.NotStored(t, f.s3.Dir, "secret-of-the-workers")

	f.write("{version: 1, secrets: [AWS_SECRET_ACCESS_KEY], sandboxes: {dev: {image: host}}, steps: [{id: a, run: env}]}")
	testbed.Contains(t, f.fails(2, f.submit("greedy")...), "a worker's --secret")
	f.write("{version: 1, sandboxes: {dev: {image: host}}, steps: [{id: each, foreach: {items: 1..50, concurrency: 1, do: [{id: a, run: exit 7}]}}]}")
	testbed.Contains(t, f.fails(1, f.submit("failing")...), "step each/0/a failed: exit status 7", "belay resume failing")
	testbed.Equal(t, "steps begun", len(f.show("failing").Steps), 3)
	testbed.Contains(t, f.fails(2, f.submit("lost", "--namespace", "absent")...), "has no namespace absent")
}

// histories returns all that Temporal has, and the most events that any workflow has.
func (f *fleet) histories() (all string, longest int) {
	temporal, err := client.Dial(client.Options{HostPort: f.temporal, Logger: log.NewStructuredLogger(slog.New(slog.DiscardHandler))})
	testbed.Check(f, err)
	defer temporal.Close()
	var text strings.Builder
	list, err := temporal.ListWorkflow(f.Context(), &workflowservice.ListWorkflowExecutionsRequest{PageSize: 1000})
	testbed.Check(f, err)
	for _, e := range list.Executions {
		count := 0
		for events := temporal.GetWorkflowHistory(f.Context(), e.Execution.WorkflowId, e.Execution.RunId, false, enums.HISTORY_EVENT_FILTER_TYPE_ALL_EVENT); events.HasNext(); count++ {
			event, err := events.Next()
			testbed.Check(f, err)
			data, err := event.Marshal()
			testbed.Check(f, err)
			text.Write(data)
		}
		longest = max(longest, count)
	}
	testbed.Contains(f, text.String(), `"turn":`)
	return text.String(), longest
}

func TestSlowWorkerHistoriesStayShort(t *testing.T) {
	f := newFleet(t)
	f.worker(nil, "--concurrency", "16")
	f.write(fmt.Sprintf("{version: 1, sandboxes: {dev: {image: any}}, steps: [{id: each, foreach: {items: 1..%d, concurrency: 50, do: [{id: a, if: 'false', run: 'true'}]}}]}", *branches))
	f.belay(f.submit("r", "--backend", "fake")...)
	f.wantEachCommittedOnce(1 + *branches)
	all, longest := f.histories()
	t.Logf("the longest history has %d events, and all have %d bytes", longest, len(all))
	testbed.Equal(t, "it is shorter than where Temporal warns", longest < 10_240, true)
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
	first.env = append(first.env, "AWS_SECRET_ACCESS_KEY=wrong")
	testbed.Contains(t, first.fails(3, "ls"), "check AWS_ACCESS_KEY_ID")
}

func TestSlowWorkersAsTheDocsShowThem(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	r := newReader(t, "localhost:7233", f.temporal)
	r.env = append(r.env, f.s3.Env...)
	out := r.types("belay init\n" + examplesIn(r.belay("worker", "--help")) + "\n" + commandsOf(pages(t)[workersPage]))
	testbed.Contains(t, out, "run shared succeeded", "run big succeeded")
}

func TestSlowWorkersOfMakeCluster(t *testing.T) {
	t.Parallel()
	testbed.Tool(t, "temporal")
	_, err := os.Stat("../bin/belay")
	testbed.Need(t, "bin/belay (make build)", err)
	u, s3, temporal := newUser(t, "local"), testbed.FreeAddress(t), testbed.FreeAddress(t)
	testbed.Contains(t, u.shell(fmt.Sprintf(`S3_PORT=%s TEMPORAL_PORT=%s "$CHECKOUT/scripts/cluster" belay run "$CHECKOUT/examples/resume/belay.yaml" --temporal %s`,
		s3[len("127.0.0.1:"):], temporal[len("127.0.0.1:"):], temporal)), "is with the workers", "each once")
	testbed.Equal(t, "processes left", len(processesWith(temporal))+len(processesWith(s3)), 0)
}

func TestSlowWorkersOpenTheGoldenBucket(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	f.s3.Upload(os.DirFS("testdata/golden/bucket-v1"), "team")
	f.worker(nil)
	testbed.Contains(t, f.belay("verify"), "2 runs and 16 blobs: all sound")
	testbed.Contains(t, f.belay("show", "fleet"), "waiting", "127.0.0.1:7233, namespace default, queue belay", "best/1/inner/a/nothing", "Two?")
	testbed.Equal(t, "a piece of a live log", f.belay("logs", "crashed", "a"), "stalling\n")
	testbed.Equal(t, "output", f.belay("approve", "fleet", "ask", "--temporal", f.temporal), "base 2\n")
	f.env = append(f.env, "STALL=0.0001")
	f.belay("resume", "crashed") // once its session, which the upload made fresh, has lapsed
	f.belay("gc")
	testbed.Contains(t, f.belay("verify"), "all sound")
}

func TestSlowWorkerUsesTLSAndAnAPIKey(t *testing.T) {
	t.Parallel()
	f, authority := newFleet(t), testbed.NewAuthority(t)
	plain, backend := &http.Transport{Protocols: new(http.Protocols)}, f.temporal
	plain.Protocols.SetUnencryptedHTTP2(true)
	relay := &httputil.ReverseProxy{Transport: plain, FlushInterval: -1, ErrorHandler: func(http.ResponseWriter, *http.Request, error) {}, Rewrite: func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "http", backend }}
	front := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "Bearer api-key" {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		r.Header.Del("Authorization")
		relay.ServeHTTP(w, r)
	}))
	var err error
	front.TLS, err = listen.TLS{Cert: authority.Cert, Key: authority.Key, ClientCA: authority.CA}.Config()
	testbed.Check(t, err)
	front.EnableHTTP2 = true
	front.StartTLS()
	t.Cleanup(func() { front.Close(); plain.CloseIdleConnections() })
	f.temporal = front.Listener.Addr().String()
	env := []string{"TEMPORAL_TLS_SERVER_CA_CERT_PATH=" + authority.CA, "TEMPORAL_TLS_CLIENT_CERT_PATH=" + authority.Cert, "TEMPORAL_TLS_CLIENT_KEY_PATH=" + authority.Key, "TEMPORAL_API_KEY=api-key"}
	f.worker(env, "--queue", "own")
	f.write("{version: 1, sandboxes: {dev: {image: host}}, steps: [{id: a, run: echo ran}]}")
	f.env = append(f.env, env[:3]...)
	testbed.Contains(t, f.fails(3, f.submit("r", "--queue", "own")...), "cannot use Temporal", "TEMPORAL_API_KEY")
	f.env = append(f.env, env[3])
	testbed.Equal(t, "output", f.belay("resume", "r"), "ran\n")
}
