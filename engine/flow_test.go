package engine_test

import (
	"context"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/belay-run/belay/backends/fake"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
)

// judge leaves litter, and passes if the log has the word in $WANT.
func judge(_ context.Context, p *fake.Process) int {
	log, _ := p.ReadFile("log")
	add(p, "litter")
	if strings.Contains(string(log), p.Env["WANT"]) {
		return 0
	}
	fmt.Fprintf(p.Stderr, "saw %s", strings.TrimSpace(string(log)))
	return 1
}

const gateSteps = `
steps:
  - {id: before, run: add 0}
  - id: fix
    gate:
      attempts: 2
      reset: %t
      do: [{id: edit, run: edit, env: {N: "${{ gate.attempt }}", FEEDBACK: "${{ gate.feedback }}"}}]
      check: [{id: test, run: judge, env: {WANT: "3"}}]
  - {id: after, run: add after$N, env: {N: "${{ steps.fix.output.attempts }}"}}`

func TestGate(t *testing.T) {
	for reset, want := range map[bool]string{false: "0 1 2 3 after3", true: "0 3 after3"} {
		h := newHarness(t)
		var feedback []string
		h.backend.On("judge", judge)
		h.backend.On("edit", func(_ context.Context, p *fake.Process) int {
			feedback = append(feedback, p.Env["FEEDBACK"])
			return add(p, p.Env["N"])
		})
		_, err := h.start(fmt.Sprintf(gateSteps, reset))
		testbed.WantErr(t, err, engine.ErrFailed, "no attempt of 2 passed", "fix/2/test")
		h.ok(h.resume())
		testbed.Equal(t, "log", h.logFile("after"), want)
		testbed.Equal(t, "feedback", fmt.Sprintf("%q", feedback[:2]), `["" "saw 0 1\nstep fix/1/test failed: exit status 1"]`)
	}
}

const nestedSteps = `
steps:
  - {id: before, run: add 0}
  - id: best
    foreach:
      items: [a, b, c]
      concurrency: 2
      pick: item != "a"
      do:
        - id: fix
          gate:
            do: [{id: edit, run: add $X, env: {X: "${{ item }}${{ gate.attempt }}"}}]
            check: [{id: first, run: add litter}, {id: test, run: judge, env: {WANT: "${{ item == 'b' ? 'never' : '2' }}"}}]
  - {id: after, run: add $X, env: {X: "${{ steps.best.output.picked.item }}"}}`

// Wherever the backend breaks down, resuming gives the same result, and no committed step runs twice.
func TestBreakdownIsNoVerdict(t *testing.T) {
	for _, op := range []fake.Op{fake.OpStart, fake.OpExec, fake.OpSnapshot} {
		stopped := 0
		for passes := 0; passes < 12; passes += testbed.Sized(3, 1) {
			h := newHarness(t)
			h.backend.On("judge", judge)
			for range passes {
				h.backend.FailNext(op, nil)
			}
			h.backend.FailNext(op, container.ErrUnavailable)
			_, err := h.start(nestedSteps)
			if err == nil && op == fake.OpSnapshot {
				// A failed check's snapshot is only there to be looked at, so the run goes on without it.
				wantNoFaultPending(h)
			} else {
				testbed.WantErr(t, err, container.ErrUnavailable)
				stopped++
			}
			run := h.ok(h.resume())
			testbed.Equal(t, "log", h.logFile("after"), "0 c1 c2 c")
			for _, step := range run.Steps {
				for _, a := range step.Attempts[:len(step.Attempts)-1] {
					testbed.Equal(t, "an earlier attempt of "+step.ID, a.Status, engine.Interrupted)
				}
			}
		}
		if stopped == 0 {
			t.Errorf("no fault of %s stopped the run", op)
		}
	}
}

// wantNoFaultPending fails the test if a fault that was queued has not fired, by running one more step.
func wantNoFaultPending(h *harness) {
	h.Helper()
	_, err := h.Start(h.Context(), h.workflow("steps: [{id: a, run: add a}]"), engine.StartOptions{ID: "next"})
	if err != nil {
		h.Errorf("the fault did not fire in the run that it was meant for: %v", err)
	}
}

func TestFanOut(t *testing.T) {
	h := newHarness(t)
	var running, most atomic.Int32
	both := make(chan struct{})
	h.backend.On("square", func(ctx context.Context, p *fake.Process) int {
		n := running.Add(1)
		defer running.Add(-1)
		if n > 1 && most.Swap(max(n, most.Load())) == 0 {
			close(both)
		}
		<-both
		add(p, "lost")
		return output(p.Env["N"])(ctx, p)
	})
	h.ok(h.start(`
steps:
  - {id: each, foreach: {items: 1..6, concurrency: 2, do: [{id: s, run: square, env: {N: "${{ item * item }}"}}]}}
  - {id: none, foreach: {items: [], do: [{id: s, run: absent}]}}
  - id: race
    parallel:
      branches:
        low: [{id: s, run: square, env: {N: 1}}]
        broken: [{id: s, run: absent}]
        high: [{id: s, run: square, env: {N: 2.5}}, {id: t, run: add high}]
      concurrency: 1
      pick: steps.s.output
  - {id: sum, run: add $N, env: {N: "${{ sum(map(steps.each.output.branches, .output)) }}-${{ steps.race.output.picked.name }}"}}`))
	testbed.Equal(t, "log", h.logFile("sum"), "lost high 91-high")
	testbed.Equal(t, "most at once", most.Load(), 2)
}

func TestFailedBranchRunsAgainAlone(t *testing.T) {
	h := newHarness(t)
	_, err := h.start(`steps: [{id: p, parallel: {concurrency: 1, branches: {good: [{id: s, run: add good}], bad: [{id: s, run: later}]}}}]`)
	testbed.WantErr(t, err, engine.ErrFailed, "p/bad/s")
	h.backend.On("later", fake.Reply("", 0))
	h.ok(h.resume())
	testbed.Equal(t, "commands", strings.Join(h.backend.Commands(), ","), "add good,later,later")
}

func TestApprove(t *testing.T) {
	h := newHarness(t)
	run, err := h.start(`
steps:
  - id: fix
    gate:
      do: [{id: edit, run: add <$F>, env: {F: "${{ gate.feedback }}"}}]
      check: [{id: review, approve: "Is attempt ${{ gate.attempt }} good?"}]`)
	testbed.WantErr(t, err, engine.ErrWaiting, "Is attempt 1 good?")
	testbed.Equal(t, "status", run.Status, engine.Waiting)
	testbed.Equal(t, "what is to be approved", h.logFile("review"), "<>")
	_, err = h.resume()
	testbed.WantErr(t, err, engine.ErrWaiting)
	_, err = h.Approve(t.Context(), "r", "edit", true, "")
	testbed.WantErr(t, err, container.ErrInvalid, "not waiting")

	_, err = h.Approve(t.Context(), "r", "review", false, "too long")
	testbed.Check(t, err)
	_, err = h.resume()
	testbed.WantErr(t, err, engine.ErrWaiting, "attempt 2")
	_, err = h.Approve(t.Context(), "r", "fix/2/review", true, "")
	testbed.Check(t, err)
	h.ok(h.resume())
	testbed.Contains(t, h.logFile("fix"), "it was rejected: too long")
}

func TestFork(t *testing.T) {
	const steps = "inputs: {x: {default: old}}\nsteps: [{id: a, run: add a}, {id: b, run: add $X, env: {X: '${{ inputs.x }}'}}, {id: c, run: add %s}]"
	h := newHarness(t)
	h.ok(h.start(fmt.Sprintf(steps, "c")))
	fork := func(parent, id, from string, wf *engine.Workflow, inputs map[string]string) (*engine.Run, error) {
		return h.Fork(t.Context(), parent, engine.ForkOptions{From: from, Workflow: wf, StartOptions: engine.StartOptions{ID: id, Inputs: inputs}})
	}
	h.ok(fork("r", "second", "b", nil, map[string]string{"x": "new"}))
	testbed.Check(t, h.Remove(t.Context(), "r", engine.RemoveOptions{}))
	h.ok(fork("second", "r", "c", h.workflow(fmt.Sprintf(steps, "edited")), nil))
	testbed.Equal(t, "log", h.logFile("c"), "a new edited")
	testbed.Equal(t, "commands", strings.Join(h.backend.Commands(), ","), "add a,add $X,add c,add $X,add c,add edited")

	_, err := fork("r", "", "c", h.workflow("steps: [{id: z, run: x}]"), nil)
	testbed.WantErr(t, err, container.ErrInvalid, "keeps the step a")
	_, err = fork("r", "", "c", h.workflow(fmt.Sprintf(steps, "c")+"\nsandboxes: {dev: {image: other}}"), nil)
	testbed.WantErr(t, err, container.ErrInvalid, "another image")
}

func TestBudgetStopsAnAgentMidStep(t *testing.T) {
	h := newHarness(t)
	var endless atomic.Bool
	endless.Store(true)
	h.backend.On("claude", func(ctx context.Context, p *fake.Process) int {
		add(p, "edit")
		for i := range 3 {
			fmt.Fprintf(p.Stdout, `{"type":"assistant","message":{"id":"%d","usage":{"input_tokens":100},"content":[{"type":"text","text":"\u001b[2J"}]}}`+"\n", i)
		}
		if endless.Load() {
			<-ctx.Done()
		}
		_, _ = io.WriteString(p.Stdout, `{"type":"result","subtype":"success","result":"ok","total_cost_usd":0.5,"usage":{"input_tokens":300}}`)
		return 0
	})
	run, err := h.start("budget: {tokens: 150}\nsteps: [{id: a, agent: claude, prompt: go}]")
	testbed.WantErr(t, err, engine.ErrOverBudget, "300 tokens")
	testbed.Equal(t, "status", run.Status, engine.OverBudget)
	_, err = h.resume()
	testbed.WantErr(t, err, engine.ErrOverBudget)

	endless.Store(false)
	run = h.ok(h.Resume(t.Context(), "r", engine.Options{Budget: engine.Budget{Tokens: 1000}}))
	testbed.Equal(t, "tokens", run.Usage.Tokens(), 600)
	testbed.Equal(t, "output", string(run.Steps[0].Output), `{"text":"ok"}`)
	testbed.Equal(t, "files", h.logFile("a"), "edit")
	testbed.Equal(t, "transcript", h.logs(engine.LogOptions{Step: "a"}), strings.Repeat(`\x1b[2J`+"\n", 3))
}
