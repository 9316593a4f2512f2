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
	"strings"
	"testing"

	"go.temporal.io/api/enums/v1"
	"go.temporal.io/api/workflowservice/v1"
	"go.temporal.io/sdk/client"
	"go.temporal.io/sdk/log"

	"github.com/belay-run/belay/internal/listen"
	"github.com/belay-run/belay/internal/testbed"
)

var branches = flag.Int("branches", 1200, "how wide TestSlowWorkerHistoriesStayShort fans out")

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
	testbed.Contains(t, f.fails(2, f.submit("greedy")...), "start each worker of the queue with --secret AWS_SECRET_ACCESS_KEY")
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
