package engine

import (
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"slices"
	"strings"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/workflow"
	"github.com/belay-run/belay/state"
)

// ForkOptions are the choices for a fork. Its inputs and options default to the parent's,
// but for a limit or an input's default that Workflow changes.
type ForkOptions struct {
	// From is the first step that runs again.
	From string
	// Workflow, if set, replaces the parent's. It must have the same steps before From.
	Workflow *Workflow
	StartOptions
}

// Fork starts a new run that has a parent's results and files up to a step, and
// executes it from there. Its results are those of Start.
func (e *Engine) Fork(ctx context.Context, parentID string, opts ForkOptions) (*Run, error) {
	parent, records, err := e.readUpToDamage(ctx, parentID)
	if err != nil {
		return nil, err
	}
	from, err := parent.Step(opts.From)
	if err != nil {
		return nil, err
	}
	old, err := parent.parse()
	if err != nil {
		return nil, err
	}
	wf := cmp.Or(opts.Workflow, &Workflow{old}).parsed
	if err := checkForkPoint(parent, from, wf); err != nil {
		return nil, err
	}
	started := &runStarted{Origin: &Origin{parent.ID, from.ID}}
	if started.Inherited, err = inheritance(parent, records, from, old, wf); err != nil {
		return nil, err
	}
	started.Copies, err = inheritedRepos(parent, started, wf, opts)
	if err != nil {
		return nil, err
	}
	// A new workflow, or a source that new inputs may move, is read afresh.
	for _, c := range wf.Copies() {
		_, fixed := c.From.Constant()
		if i := findCopy(parent.start.Copies, c); i >= 0 && opts.Workflow == nil && (fixed || len(opts.Inputs) == 0) {
			started.Copies = append(started.Copies, parent.start.Copies[i])
		}
	}
	started.Copies = append(started.Copies, inheritedSetupFiles(parent, opts)...)
	opts.Inputs = inputsOver(keptInputs(parent, old, wf), wf, opts.Inputs)
	if err := checkKeptImages(parent, started.Inherited, old, wf, opts.Inputs); err != nil {
		return nil, err
	}
	if err := e.checkOptions(opts.Options); err != nil {
		return nil, err
	}
	opts.Options = e.forkOptions(parent, old, wf, opts.Options)
	journal, run, err := e.create(ctx, wf, opts.StartOptions, started)
	if err != nil {
		return nil, err
	}
	defer journal.Close()
	return e.execute(ctx, journal, run, wf)
}

func checkForkPoint(parent *Run, from *Step, wf *workflow.Workflow) error {
	top, _, _ := strings.Cut(from.ID, "/")
	for i, step := range parent.top.children {
		switch {
		case step.ID == top:
			return nil
		case !step.Status.committed():
			return invalid("run %s never got to step %s; fork it from %s or earlier", parent.ID, from.ID, step.ID)
		case i >= len(wf.Steps) || wf.Steps[i].ID != step.ID:
			return invalid("the fork keeps the step %s, so %s must have it in the same place; else fork from %[1]s", step.ID, wf.File)
		}
	}
	return nil
}

// inheritance chooses the records that a fork keeps: those of the steps that had
// ended when from began, and those of the sandboxes that they ran in.
func inheritance(parent *Run, records []state.Record, from *Step, old, wf *workflow.Workflow) (kept []state.Record, err error) {
	records = append(slices.Clone(parent.start.Inherited), records[1:]...)
	decoded := make([]record, len(records))
	for i := range records {
		if decoded[i], err = decodeRecord(&records[i]); err != nil {
			return nil, err
		}
	}
	steps, sandboxes := map[string]bool{}, map[string]bool{}
	for _, data := range decoded {
		if id := stepOf(data); id == from.ID {
			break
		} else if ended, ok := data.(*stepEnded); ok && !fstree.Below(from.ID, id) {
			steps[id] = true
			for name := range ended.Snapshots {
				sandboxes[name] = true
			}
		}
	}
	for _, s := range old.Sandboxes {
		now := wf.Sandbox(s.Name)
		if !sandboxes[s.Name] || now == nil {
			continue
		}
		if err := checkKeptSandbox(s, now); err != nil {
			return nil, err
		}
	}
	for i, data := range decoded {
		keep := steps[stepOf(data)]
		switch data := data.(type) {
		case *runAttached:
			keep = true
		case *imagePinned:
			// An image that inputs do not choose stays pinned, so that only what was changed differs.
			before := old.Sandbox(data.Sandbox)
			fixed := before != nil && (before.Image == nil || !strings.Contains(before.Image.Source, "${{"))
			keep = sandboxes[data.Sandbox] || wf == old && fixed
		case *sandboxCreated:
			keep = sandboxes[data.Sandbox]
		}
		if keep {
			kept = append(kept, records[i])
		}
	}
	return kept, nil
}

func sameImage(a, b *workflow.Sandbox) bool {
	return (a.Image == nil) == (b.Image == nil) && (a.Image == nil || a.Image.Source == b.Image.Source)
}

// stepOf returns the step that a record starts or ends.
func stepOf(data record) string {
	switch data := data.(type) {
	case *stepStarted:
		return data.Step
	case *stepEnded:
		return data.Step
	}
	return ""
}

// inputsOver lays given over those of a parent's inputs that the workflow still has.
func inputsOver(parent map[string]json.RawMessage, wf *workflow.Workflow, given map[string]string) map[string]string {
	inputs := map[string]string{}
	for _, input := range wf.Inputs {
		if data, ok := parent[input.Name]; ok {
			text := string(data)
			_ = json.Unmarshal(data, &text) // a string loses its quotes, and anything else stays JSON
			inputs[input.Name] = text
		}
	}
	maps.Copy(inputs, given)
	return inputs
}
