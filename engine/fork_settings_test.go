package engine_test

import (
	"fmt"
	"testing"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
)

func (h *harness) forkOf(parent, from string, wf *engine.Workflow, opts engine.StartOptions) (*engine.Run, error) {
	return h.Fork(h.Context(), parent, engine.ForkOptions{From: from, Workflow: wf, StartOptions: opts})
}

func TestBudgetOfAFork(t *testing.T) {
	h := newHarness(t)
	warnings := h.keepWarnings()
	// Each budget is as many tokens as dollars, and zero is none.
	budget := func(n int) engine.Options {
		return engine.Options{Budget: engine.Budget{USD: float64(n), Tokens: int64(n)}}
	}
	workflow := func(n int) *engine.Workflow {
		text := "steps: [{id: a, if: 'false', run: add a}]"
		if n > 0 {
			text += fmt.Sprintf("\nbudget: {usd: %d, tokens: %[1]d}", n)
		}
		return h.workflow(text)
	}
	for _, test := range []struct {
		file, flag, forkFile, forkFlag, want int
		warns                                bool
	}{
		{file: 50, forkFile: 2, want: 2},
		{file: 2, forkFile: 50, want: 50},
		{file: 50, want: 0},
		{flag: 50, forkFile: 2, want: 2, warns: true},
		{flag: 5, want: 5},
		{file: 50, flag: 5, want: 5},
		{file: 2, flag: 50, forkFile: 2, want: 50},
		{file: 50, flag: 9, forkFile: 2, forkFlag: 7, want: 7},
	} {
		warnings.Reset()
		parent := h.ok(h.Start(t.Context(), workflow(test.file), engine.StartOptions{Options: budget(test.flag)}))
		fork := h.ok(h.forkOf(parent.ID, "a", workflow(test.forkFile), engine.StartOptions{Options: budget(test.forkFlag)}))
		testbed.Equal(t, fmt.Sprintf("the budget for %+v", test), fork.Budget, budget(test.want).Budget)
		if test.warns {
			testbed.Contains(t, warnings.String(), "in place of the parent's --budget-usd, --budget-tokens")
		} else {
			testbed.Equal(t, "warnings", warnings.String(), "")
		}
	}
}

func TestSnapshotCapOfAFork(t *testing.T) {
	const text = "sandboxes: {dev: {image: any, snapshot: {max_size: %s}}}\nsteps: [{id: a, run: add a}]"
	h := newHarness(t)
	warnings := h.keepWarnings()
	h.ok(h.Start(t.Context(), h.workflow(fmt.Sprintf(text, "1MiB")), engine.StartOptions{ID: "r", Options: engine.Options{MaxSnapshotBytes: 5 << 20}}))
	for size, want := range map[string]int64{"1MiB": 5 << 20, "9MiB": 0} {
		fork := h.ok(h.forkOf("r", "a", h.workflow(fmt.Sprintf(text, size)), engine.StartOptions{}))
		testbed.Equal(t, "what replaces a max_size of "+size, fork.Options().MaxSnapshotBytes, want)
	}
	testbed.Contains(t, warnings.String(), "in place of the parent's --max-snapshot-size")
}

func TestInputsOfAFork(t *testing.T) {
	const text = `
inputs: {left: {default: %s}, given: {default: %[1]s}, image: {default: one}}
sandboxes: {dev: {image: "${{ inputs.image }}"}}
steps: [{id: a, run: add a}, {id: b, run: add b}]`
	h := newHarness(t)
	h.ok(h.Start(t.Context(), h.workflow(fmt.Sprintf(text, "old")), engine.StartOptions{ID: "r", Inputs: map[string]string{"given": "mine"}}))
	fork := h.ok(h.forkOf("r", "b", h.workflow(fmt.Sprintf(text, "new")), engine.StartOptions{}))
	testbed.Equal(t, "inputs", fmt.Sprintf("%s %s", fork.Inputs["left"], fork.Inputs["given"]), `"new" "mine"`)

	otherImage := engine.StartOptions{Inputs: map[string]string{"image": "two"}}
	_, err := h.forkOf("r", "b", nil, otherImage)
	testbed.WantErr(t, err, container.ErrInvalid, "sandbox dev", "another image, two")
	testbed.Equal(t, "the image of a fork from the start", h.ok(h.forkOf("r", "a", nil, otherImage)).Images["dev"], "two")
}

func TestForkOfAForkThatRenamedItsSandbox(t *testing.T) {
	const steps = "steps: [{id: a, run: add a}, {id: b, run: add b}]"
	h := newHarness(t)
	h.ok(h.start(steps))
	fork := h.ok(h.forkOf("r", "b", h.workflow("sandboxes: {renamed: {image: any}}\n"+steps), engine.StartOptions{}))
	h.ok(h.forkOf(fork.ID, "a", nil, engine.StartOptions{}))
}
