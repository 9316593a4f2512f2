package engine

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"

	"github.com/belay-run/belay/engine/workflow"
	"github.com/belay-run/belay/internal/jsonvalue"
)

// branch is a sequence of steps, with the results and files that it has so far.
type branch struct {
	*execution
	scope *workflow.Scope
	// files has the last committed snapshot of each sandbox that a step has run in.
	files snapshots
	// live has the sandboxes that are up. Between steps, their files are the committed ones.
	live map[string]*liveSandbox
}

func inputScope(inputs map[string]json.RawMessage) *workflow.Scope {
	scope := &workflow.Scope{Inputs: map[string]any{}, Steps: map[string]workflow.Result{}}
	for name, data := range inputs {
		scope.Inputs[name] = jsonvalue.Native(data)
	}
	return scope
}

func (x *execution) newBranch() *branch {
	scope := inputScope(x.run.Inputs)
	scope.Secrets = x.secrets
	return &branch{execution: x, scope: scope, files: snapshots{}, live: map[string]*liveSandbox{}}
}

func (b *branch) runSteps(ctx context.Context, steps []*workflow.Step) error {
	for _, step := range steps {
		if !b.step(step.ID).Status.committed() {
			if err := ctx.Err(); err != nil {
				return err
			}
			if err := b.runStep(ctx, step.ID, step); err != nil {
				return err
			}
		}
		// Whether it ran just now or long ago, what counts is what the journal says.
		done := b.step(step.ID)
		b.scope.Steps[step.ID] = workflow.Result{Status: string(done.Status), Output: jsonvalue.Native(done.Output)}
		b.files = maps.Clone(done.Snapshots)
	}
	return nil
}

// runStep takes a step to its commit.
func (b *branch) runStep(ctx context.Context, id string, step *workflow.Step) error {
	if step.If != nil {
		holds, err := step.If.Test(b.scope)
		if err != nil {
			return stepError(id, err)
		}
		if !holds {
			_, err := b.record(ctx, &stepEnded{Step: id, Status: Skipped, Snapshots: b.files})
			b.emit(Event{Kind: EventStepEnded, Step: id, Status: Skipped})
			return err
		}
	}
	return b.runCommand(ctx, id, step)
}

// verdict is a failure of a step itself, as opposed to one of what it runs on.
type verdict struct{ cause error }

func failf(format string, args ...any) error { return &verdict{fmt.Errorf(format, args...)} }

func (v *verdict) Error() string   { return v.cause.Error() }
func (v *verdict) Unwrap() []error { return []error{v.cause, ErrFailed} }

func stepError(id string, cause error) error { return failf("step %s failed: %w", id, cause) }
