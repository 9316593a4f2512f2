package engine

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"path"
	"time"

	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/workflow"
)

// branch is a sequence of steps, with the results and files that it has so far.
// Its files, conversations and services are replaced, never changed.
type branch struct {
	*execution
	scope *workflow.Scope
	// files has the last committed snapshot of each sandbox that a step has run in.
	files         snapshots
	conversations conversations
	services      services
	live          map[string]*liveSandbox
	concurrent    bool
	// confined is set inside a fan-out that this process runs by itself.
	confined bool
	// mending is set for the steps that a gate runs after a check has failed, and which may mend what is broken.
	mending bool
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
	scope.Secrets = x.secrets.shown
	return &branch{execution: x, scope: scope, live: map[string]*liveSandbox{}}
}

// nested returns a branch that works in the same sandboxes, and whose results stay its own.
func (b *branch) nested() *branch {
	inner, scope := *b, *b.scope
	scope.Steps, inner.scope = maps.Clone(scope.Steps), &scope
	return &inner
}

// onFork calls fn with a branch that has sandboxes of its own, and then removes those.
func (b *branch) onFork(ctx context.Context, fn func(*branch) error) error {
	fork := b.nested()
	fork.live = map[string]*liveSandbox{}
	err := fn(fork)
	for _, live := range fork.live {
		if err := fork.discard(ctx, live); err != nil {
			b.warn("a sandbox may be left, until the run is resumed or removed: %v", err)
		}
	}
	return err
}

// adopt goes on from the files of a committed step.
func (b *branch) adopt(step *Step) {
	b.files = step.Snapshots
	b.conversations = step.conversations
	b.services = step.services
}

// runSteps runs the steps, inside the one with the ID parent, that are not yet committed.
func (b *branch) runSteps(ctx context.Context, parent string, steps []*workflow.Step) error {
	for _, step := range steps {
		id := path.Join(parent, step.ID)
		if committed := b.step(id).Status.committed(); committed && b.around(id) {
			return &partEnded{}
		} else if !committed {
			if err := ctx.Err(); err != nil {
				return err
			}
			if err := b.draining(); err != nil {
				return err
			}
			if err := b.traceStep(ctx, id, step); err != nil {
				return err
			}
		}
		// Whether it ran just now or long ago, what counts is what the journal says.
		done := b.step(id)
		b.scope.Steps[step.ID] = workflow.Result{Status: string(done.Status), Output: jsonvalue.Native(done.Output)}
		b.adopt(&done)
	}
	return nil
}

// runStep takes a step to its commit.
func (b *branch) runStep(ctx context.Context, id string, step *workflow.Step) error {
	if step.If != nil && b.step(id).Status != Running {
		holds, err := step.If.Test(b.scope)
		if err != nil {
			failed := b.ending(id, Failed)
			failed.Error = err.Error()
			return errors.Join(stepError(id, err), b.end(ctx, failed, time.Now()))
		}
		if !holds {
			return b.end(ctx, b.ending(id, Skipped), time.Now())
		}
	}
	switch {
	case step.Gate != nil:
		return b.composite(ctx, &stepStarted{Step: id, Kind: KindGate}, func() (*stepEnded, error) { return b.nested().runGate(ctx, id, step.Gate) })
	case step.FanOut != nil:
		return b.composite(ctx, &stepStarted{Step: id, Kind: KindFanOut}, func() (*stepEnded, error) { return b.runFanOut(ctx, id, step.FanOut) })
	case step.Approve != nil:
		return b.runApprove(ctx, id, step.Approve)
	case step.Deploy != nil:
		return b.runDeploy(ctx, id, step)
	case step.Serves != nil:
		b.services = b.services.without(b.wf, step)
	}
	return b.runCommand(ctx, id, step)
}

// begin records that a step starts from the branch's files, and returns the record's number.
func (b *branch) begin(ctx context.Context, started *stepStarted) (seq int, err error) {
	started.Attempt, started.From = b.step(started.Step).failures+1, b.files
	started.Services = b.services
	if seq, err = b.record(ctx, started); err == nil {
		b.emit(Event{Kind: EventStepStarted, Step: started.Step, StepKind: started.Kind, Attempt: started.Attempt, Concurrent: b.concurrent})
	}
	return seq, err
}

// ending returns a record for a step that ends with the branch's files.
func (b *branch) ending(id string, status Status) *stepEnded {
	return &stepEnded{Step: id, Status: status, Snapshots: b.files, Conversations: b.conversations, Services: b.services}
}

func (b *branch) end(ctx context.Context, ended *stepEnded, began time.Time) error {
	return b.endWith(ctx, ended, began, "")
}

// endWith is end with something to say of a success.
func (b *branch) endWith(ctx context.Context, ended *stepEnded, began time.Time, remark string) error {
	ended.Error = b.mask.String(ended.Error)
	step := b.step(ended.Step)
	if _, err := b.record(ctx, ended); err != nil {
		return err
	}
	event := Event{
		Kind: EventStepEnded, Step: step.ID, StepKind: step.Kind, Attempt: step.failures + 1,
		Status: ended.Status, Took: time.Since(began), Message: cmp.Or(ended.Error, remark), Concurrent: b.concurrent,
	}
	if ended.Picked != "" {
		event.Message = "picked " + ended.Picked
	}
	b.emit(event)
	return nil
}

// composite records the start and the end of a step that holds others, unless it is committed.
func (b *branch) composite(ctx context.Context, started *stepStarted, run func() (*stepEnded, error)) error {
	id, began := started.Step, time.Now()
	switch step := b.step(id); {
	case b.around(id) && step.Status != Running:
		return &partEnded{} // its own part has gone on without this one
	case step.Status.committed():
		return nil
	case step.Status != Running: // else another worker has begun it
		if _, err := b.begin(ctx, started); err != nil {
			return err
		}
	}
	ended, err := run()
	switch {
	case err == nil:
		return b.end(ctx, ended, began)
	case errors.Is(err, ErrFailed) && !b.around(id):
		if failed := b.end(ctx, &stepEnded{Step: id, Status: Failed, Error: err.Error()}, began); failed != nil {
			return failed
		}
	}
	return err
}

// outputs returns what the steps of a sequence gave, by their IDs.
func (b *branch) outputs(parent string, steps []*workflow.Step) map[string]json.RawMessage {
	outputs := map[string]json.RawMessage{}
	for _, step := range steps {
		outputs[step.ID] = b.step(path.Join(parent, step.ID)).Output
	}
	return outputs
}

// verdict is a failure of the workflow, as opposed to one of what it runs on.
type verdict struct{ cause error }

func failf(format string, args ...any) error { return &verdict{fmt.Errorf(format, args...)} }

func (v *verdict) Error() string   { return v.cause.Error() }
func (v *verdict) Unwrap() []error { return []error{v.cause, ErrFailed} }

func stepError(id string, cause error) error { return failf("step %s failed: %w", id, cause) }

// rejection is a verdict on the files that a step was given: it ran, and said no.
// A mistake in the workflow is none, and nor is an agent that broke down.
type rejection struct {
	error
	// output is the end of what the step wrote.
	output string
}

func (r *rejection) Unwrap() error { return r.error }
