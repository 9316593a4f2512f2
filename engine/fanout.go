package engine

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"path"
	"reflect"
	"strconv"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/workflow"
)

const maxBranches = 100_000

// branchOutput is the output of one branch.
type branchOutput struct {
	Index int    `json:"index"`
	Name  string `json:"name,omitempty"`
	Item  any    `json:"item,omitempty"`
	// Status is succeeded or, with pick, rejected.
	Status Status `json:"status"`
	// Output is the last step's, and Steps has every step's.
	Output json.RawMessage            `json:"output"`
	Steps  map[string]json.RawMessage `json:"steps"`
	// Score is set if the branch can be picked.
	Score *float64 `json:"score,omitempty"`

	id    string
	steps []*workflow.Step
}

type fanOutOutput struct {
	Branches []json.RawMessage `json:"branches"`
	Picked   json.RawMessage   `json:"picked,omitempty"`
}

func (b *branch) plan(id string, f *workflow.FanOut) (branches []branchOutput, err error) {
	for i, written := range f.Branches {
		branches = append(branches, branchOutput{Index: i, Name: written.Name, id: path.Join(id, written.Name), steps: written.Steps})
	}
	if f.Items == nil {
		return branches, nil
	}
	value, err := f.Items.EvalAsWritten(b.scope)
	if err != nil {
		return nil, err
	}
	if list := reflect.ValueOf(value); list.Kind() != reflect.Slice || list.Len() > maxBranches {
		return nil, f.Items.Errorf("must be a list of up to %d items, and is %.100s", maxBranches, fmt.Sprint(value))
	}
	data, err := jsonvalue.Marshal(value)
	if err != nil {
		return nil, f.Items.Errorf("has no form in JSON: %v", err)
	}
	items, _ := jsonvalue.Native(data).([]any) // an empty list may come out as null
	for i, item := range items {
		branches = append(branches, branchOutput{Index: i, Item: item, id: path.Join(id, strconv.Itoa(i)), steps: f.Do})
	}
	return branches, nil
}

func (b *branch) runFanOut(ctx context.Context, id string, f *workflow.FanOut) (*stepEnded, error) {
	branches, err := b.plan(id, f)
	if err != nil {
		return nil, stepError(id, err)
	}
	switch {
	case b.around(id):
		err = b.enterPart(ctx, id, f, branches)
	case b.spreads():
		err = b.awaitWorkers(ctx, id, f, branches)
	default:
		err = b.runBranches(ctx, f, branches)
	}
	if err != nil {
		return nil, err
	}
	return b.gather(id, f, branches)
}

// runBranches runs them all in this process.
func (b *branch) runBranches(ctx context.Context, f *workflow.FanOut, branches []branchOutput) error {
	// One branch's trouble cancels no other, whose work would be lost. It only keeps more from starting.
	var group errgroup.Group
	var troubled atomic.Bool
	group.SetLimit(f.Concurrency)
	errs, here := make([]error, len(branches)), *b
	here.confined = true
	for i := range branches {
		group.Go(func() error {
			if errs[i] = ctx.Err(); errs[i] == nil && !troubled.Load() {
				errs[i] = here.forkBranch(ctx, f, &branches[i], min(f.Concurrency, len(branches)) > 1)
			}
			if errs[i] != nil && !errors.Is(errs[i], ErrWaiting) {
				troubled.Store(true)
			}
			return nil
		})
	}
	_ = group.Wait() // the errors are in errs
	return gravest(errs)
}

func (b *branch) forkBranch(ctx context.Context, f *workflow.FanOut, out *branchOutput, concurrent bool) error {
	return b.onFork(ctx, func(fork *branch) error {
		fork.concurrent = b.concurrent || concurrent
		started := &stepStarted{Step: out.id, Kind: KindBranch}
		if f.Items != nil {
			text, isText := out.Item.(string)
			if !isText {
				data, _ := jsonvalue.Marshal(out.Item) // it was read from JSON
				text = string(data)
			}
			started.Title = fmt.Sprintf("%.60s", b.mask.String(text))
		}
		return fork.composite(ctx, started, func() (*stepEnded, error) { return fork.runBranch(ctx, f, out) })
	})
}

// gravest returns the error that most needs the user: anything comes before waiting for approval.
func gravest(errs []error) error {
	var waiting error
	for _, err := range errs {
		if err != nil && !errors.Is(err, ErrWaiting) {
			return err
		}
		if waiting == nil {
			waiting = err
		}
	}
	return waiting
}

func (b *branch) runBranch(ctx context.Context, f *workflow.FanOut, out *branchOutput) (*stepEnded, error) {
	if f.Items != nil {
		b.scope.Item, b.scope.Index = out.Item, out.Index
	}
	err := b.runSteps(ctx, out.id, out.steps)
	ended := b.ending(out.id, Succeeded)
	_, mistaken := errors.AsType[*workflow.Error](err)
	switch {
	case f.Pick != nil && errors.Is(err, ErrFailed) && !mistaken:
		ended.Status, ended.Error = Rejected, err.Error()
	case err != nil:
		return nil, err
	case f.Pick != nil:
		if out.Score, err = score(f.Pick, b.scope); err != nil {
			return nil, stepError(out.id, err)
		}
	}
	out.Status, out.Steps = ended.Status, b.outputs(out.id, out.steps)
	out.Output = out.Steps[out.steps[len(out.steps)-1].ID]
	ended.Output, err = jsonvalue.Marshal(out)
	return ended, err
}

// score returns nil for a branch that is not to be picked.
func score(pick *workflow.Expr, scope *workflow.Scope) (*float64, error) {
	value, err := pick.Eval(scope)
	switch number := reflect.ValueOf(value); {
	case err != nil || value == nil || value == false:
		return nil, err
	case value == true:
		return new(1.0), nil
	case number.CanInt():
		return new(float64(number.Int())), nil
	case number.CanFloat() && !math.IsNaN(number.Float()) && !math.IsInf(number.Float(), 0):
		return new(number.Float()), nil
	}
	return nil, pick.Errorf("must be a number, true or false, and is %.100s", fmt.Sprint(value))
}

// gather collects the committed branches. Of equal scores, the first wins.
func (b *branch) gather(id string, f *workflow.FanOut, branches []branchOutput) (ended *stepEnded, err error) {
	ended = b.ending(id, Succeeded)
	output := fanOutOutput{Branches: make([]json.RawMessage, len(branches))}
	best := math.Inf(-1)
	for i := range branches {
		step := b.step(branches[i].id)
		output.Branches[i] = step.Output
		var committed struct{ Score *float64 }
		if err := json.Unmarshal(step.Output, &committed); err != nil {
			return nil, err
		}
		if committed.Score != nil && *committed.Score > best {
			best, output.Picked = *committed.Score, step.Output
			ended.Snapshots, ended.Conversations, ended.Picked = step.Snapshots, step.conversations, step.ID
			ended.Services = step.services
		}
	}
	if f.Pick != nil && output.Picked == nil {
		return nil, stepError(id, &rejection{error: fmt.Errorf("none of its %d branches can be picked: each failed, or scored false", len(branches))})
	}
	ended.Output, err = jsonvalue.Marshal(output)
	return ended, err
}
