package engine_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/belay-run/belay/backends/fake"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// harness is an engine on a fake backend, where "add X" appends X to the file log.
type harness struct {
	*testing.T
	*engine.Engine
	backend *fake.Backend
	dir     string
}

func newHarness(t *testing.T) *harness {
	store := testbed.Store(t)
	backend, err := fake.New("test", store.Blobs())
	testbed.Check(t, err)
	backend.OnOther(func(_ context.Context, p *fake.Process) int {
		word, ok := strings.CutPrefix(p.Command, "add ")
		if !ok {
			return 127
		}
		return add(p, os.Expand(word, func(name string) string { return p.Env[name] }))
	})
	return &harness{T: t, backend: backend, dir: t.TempDir(), Engine: &engine.Engine{
		Store: store,
		Open: func(context.Context, engine.BackendRequest) (engine.Backend, string, error) {
			return backend, "fake", nil
		},
		LookupEnv: func(name string) (string, bool) { return "s3cr3t-value", name == "KEY" },
	}}
}

func add(p *fake.Process, word string) int {
	log, _ := p.ReadFile("log")
	if p.WriteFile("log", append(log, word+" "...)) != nil {
		return 1
	}
	return 0
}

func (h *harness) workflow(text string) *engine.Workflow {
	h.Helper()
	if !strings.Contains(text, "sandboxes:") {
		text += "\nsandboxes: {dev: {image: any}}"
	}
	wf, err := engine.ParseWorkflow(filepath.Join(h.dir, "w.yaml"), []byte("version: 1\n"+text))
	testbed.Check(h, err)
	return wf
}

func (h *harness) start(text string) (*engine.Run, error) {
	h.Helper()
	return h.Start(h.Context(), h.workflow(text), engine.StartOptions{ID: "r"})
}

func (h *harness) resume() (*engine.Run, error) {
	return h.Resume(h.Context(), "r", engine.Options{})
}

func (h *harness) ok(run *engine.Run, err error) *engine.Run {
	h.Helper()
	testbed.Check(h, err)
	testbed.Equal(h, "status", run.Status, engine.Succeeded)
	return run
}

// file returns a file as it was after a step.
func (h *harness) logFile(step string) string {
	h.Helper()
	var archive strings.Builder
	testbed.Check(h, h.CopyOut(h.Context(), engine.Point{Run: "r", Step: step}, "log", &archive))
	return strings.TrimSpace(testbed.Untar(h, archive.String())["log"])
}

func (h *harness) logs(opts engine.LogOptions) string {
	h.Helper()
	var out strings.Builder
	testbed.Check(h, h.Logs(h.Context(), "r", opts, func(e engine.Event) error {
		_, err := out.Write(e.Output.Data)
		return err
	}))
	return out.String()
}

func output(json string) fake.Script {
	return func(_ context.Context, p *fake.Process) int {
		if p.WriteFile(p.Env["BELAY_OUTPUT"], []byte(json)) != nil {
			return 1
		}
		return 0
	}
}

func TestOutputsAndConditions(t *testing.T) {
	h := newHarness(t)
	h.backend.On("count", output(`{"n": 3}`))
	run := h.ok(h.start(`
steps:
  - {id: count, run: count}
  - {id: none, if: steps.count.output.n == 0, run: add none}
  - {id: some, if: "${{ steps.none.status == 'skipped' }}", env: {N: "${{ steps.count.output.n + 1 }}"}, run: add $N}`))
	testbed.Equal(t, "log", h.logFile("some"), "4")
	testbed.Equal(t, "a later step's output", string(run.Steps[2].Output), "")
}

func TestRetryStartsFromCommittedFiles(t *testing.T) {
	h := newHarness(t)
	keys := map[string]bool{}
	h.backend.On("flaky", func(_ context.Context, p *fake.Process) int {
		keys[p.Env["BELAY_IDEMPOTENCY_KEY"]] = true
		add(p, "try"+p.Env["BELAY_ATTEMPT"])
		fmt.Fprint(p.Stdout, p.Env["BELAY_ATTEMPT"])
		return map[bool]int{true: 0, false: 9}[p.Env["BELAY_ATTEMPT"] == "4"]
	})
	run, err := h.start(`steps: [{id: a, run: add a}, {id: b, run: flaky, retry: {attempts: 2}}, {id: c, run: add c}]`)
	testbed.WantErr(t, err, engine.ErrFailed, "step b failed: exit status 9")
	testbed.Equal(t, "status", run.Status, engine.Failed)
	testbed.Equal(t, "the failed attempt's files", h.logFile("b"), "a try2")

	h.ok(h.resume()) // with two more attempts
	testbed.Equal(t, "log", h.logFile("c"), "a try4 c")
	testbed.Equal(t, "commands", strings.Join(h.backend.Commands(), ","), "add a,flaky,flaky,flaky,flaky,add c")
	testbed.Equal(t, "idempotency keys", len(keys), 1)
	testbed.Equal(t, "logs", h.logs(engine.LogOptions{})+" "+h.logs(engine.LogOptions{Step: "b"})+h.logs(engine.LogOptions{Step: "b", Attempt: 2}), "1234 42")
	h.ok(h.resume())
	testbed.Equal(t, "commands after resuming a finished run", len(h.backend.Commands()), 6)
}

func TestBackendFailureUsesNoAttempt(t *testing.T) {
	for _, op := range []fake.Op{fake.OpExec, fake.OpCopyOut, fake.OpSnapshot} {
		h := newHarness(t)
		h.backend.FailNext(op, nil)
		h.backend.FailNext(op, container.ErrUnavailable)
		_, err := h.start(`steps: [{id: a, run: add a$BELAY_ATTEMPT}, {id: b, run: add b$BELAY_ATTEMPT}]`)
		testbed.WantErr(t, err, container.ErrUnavailable)
		testbed.Equal(t, "blames the workflow", errors.Is(err, engine.ErrFailed), false)
		h.ok(h.resume())
		testbed.Equal(t, string(op), h.logFile("b"), "a1 b1")
	}
}

func TestStepFailures(t *testing.T) {
	for keys, want := range map[string]string{
		`run: hang, timeout: 1ms`:   "timed out after 1ms",
		`run: text`:                 `the output is not JSON`,
		`run: huge`:                 "the limit is 1 MiB",
		`run: add a, capture: [no]`: `cannot capture "/workspace/no"`,
		`run: add a, capture: [.]`:  "not a regular file",
		`run: number, output_schema: {properties: {n: {type: string}}}`: "at '/n': got number, want string",
	} {
		h := newHarness(t)
		h.backend.On("hang", func(ctx context.Context, _ *fake.Process) int { <-ctx.Done(); return 0 })
		h.backend.On("text", output("hello"))
		h.backend.On("huge", output(strings.Repeat(" ", 2<<20)))
		h.backend.On("number", output(`{"n": 1}`))
		_, err := h.start("steps: [{id: a, " + keys + "}]")
		testbed.WantErr(t, err, engine.ErrFailed, want)
	}
}

func TestSecretsAreNeverStored(t *testing.T) {
	h := newHarness(t)
	h.backend.On("leak", func(ctx context.Context, p *fake.Process) int {
		for _, c := range p.Env["ALIAS"] {
			_, _ = io.WriteString(p.Stdout, string(c))
		}
		return output(`{"s3cr3t-value": "s3cr3t\u002dvalue"}`)(ctx, p)
	})
	h.backend.On("garble", output("s3cr3t-value"))
	run, err := h.start(`
secrets: [KEY]
steps: [{id: a, run: leak, env: {ALIAS: "<${{ secrets.KEY }}>"}}, {id: b, run: garble}]`)
	testbed.WantErr(t, err, engine.ErrFailed, `"***"`)
	testbed.Equal(t, "log", h.logs(engine.LogOptions{}), "<***>")
	testbed.Equal(t, "output", string(run.Steps[0].Output), `{"***":"***"}`)
	testbed.NotStored(t, h.Store.Dir(), "s3cr3t")

	wf := h.workflow("secrets: [KEY]\ninputs: {token: }\nsteps: [{id: a, run: x}]")
	_, err = h.Start(t.Context(), wf, engine.StartOptions{Inputs: map[string]string{"token": "Bearer s3cr3t-value"}})
	testbed.WantErr(t, err, container.ErrInvalid, "the input token holds the value of the secret KEY")
	_, err = h.Start(t.Context(), h.workflow("secrets: [OTHER]\nsteps: [{id: a, run: x}]"), engine.StartOptions{})
	testbed.WantErr(t, err, container.ErrInvalid, "set OTHER")
}

func TestCopiesAreRecordedAtTheStart(t *testing.T) {
	h := newHarness(t)
	testbed.WriteFiles(t, h.dir, map[string]string{
		".belayignore": "*.log\r\n/app/build/\r\n", "app/.belayignore": "\ufeff!keep.log\n.belayignore",
		"app/main.go": "", "app/d/drop.log": "", "app/d/keep.log": "", "app/build/out": "", "late.txt": "as it was",
	})
	h.backend.FailNext(fake.OpStart, container.ErrUnavailable)
	_, err := h.start(`
sandboxes: {dev: {image: any, copy: {./app: /workspace}}}
steps: [{id: a, run: add a, copy: {late.txt: in/}}]`)
	testbed.WantErr(t, err, container.ErrUnavailable)
	testbed.Check(t, os.RemoveAll(h.dir))

	h.ok(h.resume())
	var archive strings.Builder
	testbed.Check(t, h.CopyOut(t.Context(), engine.Point{Run: "r", Step: "a"}, ".", &archive))
	testbed.Equal(t, "files", fmt.Sprint(testbed.Untar(t, archive.String())),
		"map[workspace/d/keep.log: workspace/in/late.txt:as it was workspace/log:a  workspace/main.go:]")
}

func TestCaptureNeedsNoSnapshot(t *testing.T) {
	h := newHarness(t)
	h.ok(h.start("sandboxes: {dev: {image: any, snapshot: false}}\nsteps: [{id: a, run: add a, capture: [log]}, {id: b, run: add b}]"))
	testbed.Equal(t, "log", h.logFile("a"), "a")
	testbed.WantErr(t, h.CopyOut(t.Context(), engine.Point{Run: "r", Step: "b"}, "log", io.Discard), container.ErrInvalid, "no snapshot")
}

func TestSandboxesKeepTheirOwnFiles(t *testing.T) {
	h := newHarness(t)
	_, err := h.start(`
sandboxes: {left: {image: any}, right: {image: any}}
steps: [{id: a, in: left, run: add a}, {id: b, in: right, run: add b}, {id: c, in: left, run: later}, {id: d, in: right, run: add d}]`)
	testbed.WantErr(t, err, engine.ErrFailed)
	h.backend.On("later", func(_ context.Context, p *fake.Process) int { return add(p, "c") })
	h.ok(h.resume())
	testbed.Equal(t, "logs", h.logFile("c")+", "+h.logFile("d"), "a c, b d")
}
