package engine_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/belay-run/belay/backends/fake"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
)

// servers scripts "serve NAME", "ready NAME" and "stop NAME" on the fake backend.
// A server is known by a file in the scratch directory, which no restore brings back.
type servers struct {
	mu sync.Mutex
	// starts has the name of each server that started, with its variable V if it has one.
	starts   []string
	warnings []string
	stop     map[string]chan struct{}
}

func upFile(name string) string { return container.ScratchDir + "/up-" + name }

func newServers(h *harness, names ...string) *servers {
	s := &servers{stop: map[string]chan struct{}{}}
	h.Observe = func(e engine.Event) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if e.Kind == engine.EventWarning {
			s.warnings = append(s.warnings, e.Message)
		}
	}
	for _, name := range names {
		s.stop[name] = make(chan struct{})
		h.backend.On("serve "+name, func(ctx context.Context, p *fake.Process) int { return s.serve(ctx, p, name) })
		h.backend.On("ready "+name, func(_ context.Context, p *fake.Process) int {
			if _, err := p.ReadFile(upFile(name)); err != nil {
				fmt.Fprintln(p.Stderr, name, "does not answer")
				return 1
			}
			return 0
		})
		h.backend.On("stop "+name, func(_ context.Context, p *fake.Process) int {
			testbed.Check(h, p.RemoveAll(upFile(name)))
			s.stop[name] <- struct{}{}
			return 1
		})
	}
	return s
}

// serve exits at once while the file log ends with the word broken.
func (s *servers) serve(ctx context.Context, p *fake.Process, name string) int {
	s.mu.Lock()
	s.starts = append(s.starts, name+p.Env["V"])
	s.mu.Unlock()
	if log, _ := p.ReadFile("log"); strings.HasSuffix(string(log), "broken ") {
		fmt.Fprintln(p.Stderr, "syntax error")
		return 2
	}
	fmt.Fprintln(p.Stdout, name, "listens with", p.Env["KEY"])
	if p.WriteFile(upFile(name), nil) != nil {
		return 1
	}
	select {
	case <-ctx.Done():
		return 0
	case <-s.stop[name]:
		fmt.Fprintln(p.Stderr, name, "crashes")
		return 9
	}
}

func (s *servers) started() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return strings.Join(s.starts, " ")
}

func (s *servers) warned() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return strings.Join(s.warnings, "\n")
}

const dbStep = "{id: db, service: {run: serve db, ready: ready db}}"

func TestServicesStartAgainAtEachRestore(t *testing.T) {
	for name, c := range map[string]struct{ steps, starts string }{
		"a later step": {dbStep + ", {id: a, run: ready db}", "db"},
		"a check, in order": {
			dbStep + ", {id: web, service: {run: serve web, ready: ready web}}," +
				"{id: g, gate: {do: [{id: a, run: add a}], check: [{id: b, run: ready db}, {id: c, run: ready web}]}}",
			"db web db web",
		},
		"each branch": {dbStep + ", {id: f, foreach: {items: [1, 2], do: [{id: a, run: ready db}]}}", "db db db"},
		"that of a picked branch, with its item": {
			`{id: f, foreach: {items: [1, 2], concurrency: 1, pick: -index, do: [` +
				`{id: db, env: {V: "${{ item }}"}, service: {run: serve db, ready: ready db}}]}}, {id: a, run: ready db}`,
			"db1 db2 db1",
		},
		"not that of a check": {
			"{id: g, gate: {do: [{id: a, run: add a}], check: [" + dbStep + "]}}, {id: f, foreach: {items: [1], do: [{id: b, run: add b}]}}",
			"db",
		},
		"only a gate's latest": {
			`{id: g, gate: {do: [{id: db, env: {V: "${{ gate.attempt }}"}, service: {run: serve db, ready: ready db}}],` +
				`check: [{id: b, if: gate.attempt == 1, run: fails}]}}, {id: f, foreach: {items: [1], do: [{id: c, run: ready db}]}}`,
			"db1 db1 db2 db2",
		},
		"not one that was skipped": {`{id: db, if: "false", service: {run: serve db}}, {id: a, run: add a}`, ""},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHarness(t)
			s := newServers(h, "db", "web")
			h.ok(h.start("steps: [" + c.steps + "]"))
			testbed.Equal(t, "starts", s.started(), c.starts)
			testbed.Equal(t, "warnings", s.warned(), "")
		})
	}
}

func TestServicesOutliveTheProcess(t *testing.T) {
	h := newHarness(t)
	s := newServers(h, "db")
	_, err := h.start("secrets: [KEY]\nsteps: [" + dbStep + ", {id: ask, approve: Go}, {id: a, run: ready db}]")
	testbed.WantErr(t, err, engine.ErrWaiting)
	look := func(step string) int {
		status, err := h.Exec(t.Context(), engine.Point{Run: "r", Step: step}, container.Cmd{Run: "ready db"}, engine.ExecOptions{})
		testbed.Check(t, err)
		return status
	}
	testbed.Equal(t, "a look at the question", look("ask"), 0)

	_, err = h.Approve(t.Context(), "r", "ask", true, "")
	testbed.Check(t, err)
	h.ok(h.resume())
	testbed.Equal(t, "a look at the last step", look("a"), 0)
	h.ok(h.Fork(t.Context(), "r", engine.ForkOptions{From: "a"}))
	testbed.Equal(t, "starts", s.started(), "db db db db db")

	_, err = h.GC(t.Context(), engine.GCOptions{})
	testbed.Check(t, err)
	testbed.Equal(t, "its log", h.logs(engine.LogOptions{Step: "db"}), "db listens with ***\nbelay: the service starts again\ndb listens with ***\n")
	testbed.NotStored(t, h.Store.Dir(), "s3cr3t-value")

	_, err = h.Fork(t.Context(), "r", engine.ForkOptions{
		From: "a", Workflow: h.workflow("steps: [{id: db, run: add db}, {id: ask, approve: Go}, {id: a, run: ready db}]"),
	})
	testbed.WantErr(t, err, container.ErrInvalid, "keeps the service db", "fork from that step")
}

func TestServiceThatDoesNotStart(t *testing.T) {
	for name, c := range map[string]struct {
		steps string
		want  []string
	}{
		"it exits": {
			"{id: a, run: add broken}, " + dbStep,
			[]string{"step db failed", "exited before it was ready: exit status 2", "syntax error"},
		},
		"it is never ready": {
			"{id: db, service: {run: serve db, ready: ready web, timeout: 500ms}}",
			[]string{"service db was not ready within 500ms", "web does not answer", "db listens"},
		},
		"it exits after a restore": {
			dbStep + ", {id: a, run: add broken}, {id: f, foreach: {items: [1], do: [{id: b, run: add b}]}}",
			[]string{"step f/0/b failed", "service db exited before it was ready", "syntax error"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHarness(t)
			newServers(h, "db", "web")
			_, err := h.start("steps: [" + c.steps + "]")
			testbed.WantErr(t, err, engine.ErrFailed, c.want...)
		})
	}
}

func TestServiceThatDiesIsReportedAndStartedAgain(t *testing.T) {
	h := newHarness(t)
	s := newServers(h, "db")
	_, err := h.start("steps: [" + dbStep + ", {id: a, run: stop db}, {id: b, run: ready db}]")
	testbed.WantErr(t, err, engine.ErrFailed, "step a failed: exit status 1, and service db has died (exit status 9); see belay logs r db")
	testbed.Contains(t, s.warned(), "service db has died (exit status 9)")
	testbed.Contains(t, h.logs(engine.LogOptions{Step: "db"}), "db listens", "db crashes", "the service has died: exit status 9")

	h.backend.On("stop db", fake.Reply("", 0))
	h.ok(h.resume())
	testbed.Equal(t, "starts", s.started(), "db db")
}

// The agent that broke a service hears of it, and gets to mend it, even though the service cannot start.
func TestGateMendsAServiceThatItsWorkBroke(t *testing.T) {
	h := newHarness(t)
	s := newServers(h, "db")
	_, err := h.start("steps: [" + dbStep + `, {id: g, gate: {
      do: [
        {id: ask, if: gate.attempt == 2, approve: "${{ gate.feedback }}"},
        {id: edit, env: {W: "${{ gate.attempt == 1 ? 'broken' : 'mended' }}"}, run: add $W}],
      check: [{id: test, run: ready db}]}}]`)
	testbed.WantErr(t, err, engine.ErrWaiting)
	run, err := h.Approve(t.Context(), "r", "ask", true, "")
	testbed.Check(t, err)
	testbed.Contains(t, run.Questions()[0].Title, "service db exited before it was ready", "syntax error")

	h.ok(h.resume())
	testbed.Contains(t, s.warned(), "step g/2/edit runs without a service")
	testbed.Equal(t, "files", h.logFile("g"), "broken mended")
}

func TestRestoreWarnsOnceOfAnExcludedPath(t *testing.T) {
	h := newHarness(t)
	s := newServers(h)
	const steps = "sandboxes: {dev: {image: any, snapshot: {exclude: [log]}}}\nsteps: [{id: a, run: add a}, "
	h.ok(h.start(steps + "{id: b, run: add b}]"))
	testbed.Equal(t, "warnings without a restore", s.warned(), "")

	h = newHarness(t)
	s = newServers(h)
	h.ok(h.start(steps + "{id: f, foreach: {items: [1, 2, 3], do: [{id: b, run: add b}]}}]"))
	testbed.Equal(t, "warnings", strings.Count(s.warned(), `restored without what was written to "/workspace/log"`), 1)
}
