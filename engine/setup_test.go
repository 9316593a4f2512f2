package engine_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/belay-run/belay/backends/fake"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
)

const setupWorkflow = `
secrets: [KEY]
env: {A: a}
sandboxes:
  dev:
    image: one
    env: {B: b}
    copy: {app: /src}
    resources: {pids: 100}
    setup: {run: install, files: [app/deps, "*.lock"], env: {C: c}}
steps: [{id: a, run: add step}]`

// newSetupHarness scripts "install", which adds to the file log what it can read of the project.
func newSetupHarness(t *testing.T) *harness {
	h := newHarness(t)
	testbed.WriteFiles(t, h.dir, map[string]string{"app/deps": "deps", "app/main": "main", "x.lock": "lock"})
	install := func(_ context.Context, p *fake.Process) int {
		fmt.Fprintln(p.Stdout, "installing with", p.Env["KEY"])
		for _, name := range []string{"/src/deps", "/src/main", "x.lock"} {
			if content, err := p.ReadFile(name); err == nil {
				add(p, string(content))
			}
		}
		return 0
	}
	h.backend.On("install", install)
	h.backend.On("install more", install)
	return h
}

func (h *harness) timesRun(prefix string) int {
	return len(slices.DeleteFunc(h.backend.Commands(), func(command string) bool { return !strings.HasPrefix(command, prefix) }))
}

func TestSetupHasOnlyItsFiles(t *testing.T) {
	h := newSetupHarness(t)
	h.ok(h.start(setupWorkflow))
	testbed.Equal(t, "files", h.logFile("a"), "deps lock step")
	testbed.Equal(t, "its log", h.logs(engine.LogOptions{Step: "dev:setup"}), "installing with ***\n")
	testbed.Equal(t, "the run's log", h.logs(engine.LogOptions{}), "installing with ***\n")
	testbed.NotStored(t, h.Store.Dir(), "s3cr3t-value")
}

func TestWhatRepeatsASetup(t *testing.T) {
	write := func(name string) func(*harness) {
		return func(h *harness) { testbed.WriteFiles(h, h.dir, map[string]string{name: "changed"}) }
	}
	collect := func(h *harness) {
		_, err := h.GC(h.Context(), engine.GCOptions{})
		testbed.Check(h, err)
	}
	for name, c := range map[string]struct {
		old, now string
		change   func(*harness)
		opts     engine.Options
		repeats  bool
	}{
		"nothing":      {},
		"another file": {change: write("app/main")},
		"a limit":      {old: "pids: 100", now: "pids: 200"},
		"a step":       {old: "add step", now: "add other"},
		"gc":           {change: collect},
		"a file's time": {change: func(h *harness) {
			testbed.Check(h, os.Chtimes(filepath.Join(h.dir, "x.lock"), time.Unix(1, 0), time.Unix(1, 0)))
		}},
		"one of its files":        {change: write("app/deps"), repeats: true},
		"one more match":          {change: write("y.lock"), repeats: true},
		"the image":               {old: "image: one", now: "image: two", repeats: true},
		"the script":              {old: "run: install", now: "run: install more", repeats: true},
		"the workflow's variable": {old: "A: a", now: "A: x", repeats: true},
		"the sandbox's variable":  {old: "B: b", now: "B: x", repeats: true},
		"its own variable":        {old: "C: c", now: "C: x", repeats: true},
		"no cache":                {opts: engine.Options{NoCache: true}, repeats: true},
		"a secret": {repeats: true, change: func(h *harness) {
			h.LookupEnv = func(string) (string, bool) { return "another-value", true }
		}},
		"a file's mode": {repeats: true, change: func(h *harness) {
			testbed.Check(h, os.Chmod(filepath.Join(h.dir, "x.lock"), 0o755))
		}},
		"a lost part": {repeats: true, change: func(h *harness) {
			testbed.Check(h, h.Remove(h.Context(), "first", engine.RemoveOptions{}))
			testbed.Check(h, os.RemoveAll(filepath.Join(h.Store.Dir(), "blobs", "sha256")))
			testbed.Check(h, os.Mkdir(filepath.Join(h.Store.Dir(), "blobs", "sha256"), 0o700))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			h := newSetupHarness(t)
			h.ok(h.Start(t.Context(), h.workflow(setupWorkflow), engine.StartOptions{ID: "first"}))
			if c.change != nil {
				c.change(h)
			}
			second := h.workflow(strings.Replace(setupWorkflow, c.old, c.now, 1))
			h.ok(h.Start(t.Context(), second, engine.StartOptions{ID: "r", Options: c.opts}))
			testbed.Equal(t, "it ran again", h.timesRun("install") == 2, c.repeats)
			testbed.Contains(t, h.logFile("a"), " lock ")
		})
	}
}

func TestFailedSetupIsNotKept(t *testing.T) {
	h := newSetupHarness(t)
	h.backend.On("install", fake.Reply("no such package\n", 4))
	_, err := h.start(setupWorkflow)
	testbed.WantErr(t, err, engine.ErrFailed, "sandbox dev: its setup failed: exit status 4", "only what its files lists")
	testbed.Equal(t, "its log", h.logs(engine.LogOptions{Step: "dev:setup"}), "no such package\n")

	// The run has its own copy of the files.
	testbed.Check(t, os.Remove(filepath.Join(h.dir, "app", "deps")))
	h.backend.On("install", fake.Reply("", 0))
	h.ok(h.resume())
	testbed.Equal(t, "runs", h.timesRun("install"), 2)

	_, err = h.Start(t.Context(), h.workflow(setupWorkflow), engine.StartOptions{})
	testbed.WantErr(t, err, container.ErrInvalid, "w.yaml:", "app/deps does not exist")
}

func TestSudosComplaintGetsItsRemedy(t *testing.T) {
	for _, text := range []string{
		"steps: [{id: a, run: sudo id}]",
		"sandboxes: {dev: {image: any, setup: {run: sudo id}}}\nsteps: [{id: a, run: add a}]",
	} {
		h := newHarness(t)
		h.backend.On("sudo id", fake.Reply(`sudo: The "no new privileges" flag is set`, 1))
		_, err := h.start(text)
		testbed.WantErr(t, err, engine.ErrFailed, "give sandbox dev sudo: true")
	}
}

func TestForkThatKeepsFilesKeepsTheirSetup(t *testing.T) {
	h := newSetupHarness(t)
	text := strings.Replace(setupWorkflow, "add step}", "add step}, {id: b, run: add b}", 1)
	h.ok(h.start(text))
	changed := h.workflow(strings.Replace(text, "run: install", "run: install more", 1))
	_, err := h.Fork(t.Context(), "r", engine.ForkOptions{From: "b", Workflow: changed})
	testbed.WantErr(t, err, container.ErrInvalid, "another setup")
	h.ok(h.Fork(t.Context(), "r", engine.ForkOptions{From: "a", Workflow: changed}))
	h.ok(h.Fork(t.Context(), "r", engine.ForkOptions{From: "a"}))
	testbed.Equal(t, "runs", h.timesRun("install"), 2)
}

func TestWorkPastTheSizeCapIsNotDoneAgain(t *testing.T) {
	const sandbox = "sandboxes: {dev: {image: any, snapshot: {max_size: 10KiB}%s}}\n"
	for name, text := range map[string]string{
		"a step":   fmt.Sprintf(sandbox, "") + "steps: [{id: grow, run: grow}, {id: a, run: add a}]",
		"a setup":  fmt.Sprintf(sandbox, ", setup: {run: grow}") + "steps: [{id: a, run: add a}]",
		"a gate's": fmt.Sprintf(sandbox, "") + "steps: [{id: g, gate: {do: [{id: grow, run: grow}], check: [{id: c, run: add c}]}}, {id: a, run: add a}]",
	} {
		t.Run(name, func(t *testing.T) {
			h := newHarness(t)
			h.backend.On("grow", func(_ context.Context, p *fake.Process) int {
				noise := make([]byte, 100<<10)
				rand.Read(noise)
				testbed.Check(t, p.WriteFile("big", noise))
				return add(p, "grown")
			})
			_, err := h.Start(t.Context(), h.workflow(text), engine.StartOptions{ID: "r", Options: engine.Options{NoCache: true}})
			testbed.WantErr(t, err, container.ErrSnapshotTooLarge, "/workspace/big", "will not run again")
			testbed.Equal(t, "later steps that ran", h.timesRun("add"), 0)
			h.ok(h.resume())
			testbed.Equal(t, "runs", h.timesRun("grow"), 1)
			testbed.Equal(t, "files", h.logFile("a"), "grown a")
		})
	}
}
