package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"go.opentelemetry.io/otel/propagation"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/workflow"
)

// A part is tried on other workers while what fails is the environment, and is given up once it has lost many.
const maxEnvironmentTries, maxTries = 4, 20

// AdvanceOptions describes one try at a Part.
type AdvanceOptions struct {
	// Worker is recorded. Try counts from 1.
	Worker string
	Try    int
	// Issued is when the try was handed out. One that reaches its worker late does not take the part from a later one.
	Issued time.Time
	// Draining, once it is closed, ends the call before the next step.
	Draining <-chan struct{}
}

// Next says what is to follow a call of Advance. If it is zero, the part is finished.
type Next struct {
	// Again asks for another call, once the branches of any FanOut have each been advanced to their end.
	Again       bool   `json:"again,omitempty"`
	FanOut      string `json:"fan_out,omitempty"`
	Branches    int    `json:"branches,omitempty"`
	Concurrency int    `json:"concurrency,omitempty"`
	// Halt says that no more branches of the part's own fan-out are to be begun.
	Halt bool `json:"halt,omitempty"`
}

// pause ends an execution without ending its part.
type pause struct{ Next }

func (*pause) Error() string { return "the part goes on later" }

// partEnded carries a branch's result up past the steps around it, which are another part's to judge.
type partEnded struct{ err error }

func (*partEnded) Error() string { return "the part has ended" }

// assignment is an execution's part.
type assignment struct {
	Part
	AdvanceOptions
	shared *SharedRun
	token  string
}

// Advance executes a part from where the journal has it, until it ends or comes to a
// fan-out. From its start, no earlier call for the part can commit, whatever has become of that.
// An error means that it is to be called again, perhaps by another worker.
func (s *SharedRun) Advance(ctx context.Context, part Part, opts AdvanceOptions) (Next, error) {
	a := &assignment{Part: part, AdvanceOptions: opts, shared: s, token: randomText(12)}
	err := s.refresh(ctx, time.Now())
	if err == nil {
		_, err = s.append(ctx, &partClaimed{Part: part.key(), Token: a.token, Worker: opts.Worker, Issued: opts.Issued}, a.mayClaim)
	}
	var next Next
	if err == nil {
		next, err = a.execute(ctx)
	}
	if errors.Is(err, errTurnOver) {
		return Next{Halt: true}, nil
	}
	return next, err
}

func (a *assignment) inTurn(run *Run) error {
	if !run.onFleet() || run.submitted.Turn != a.Turn {
		return errTurnOver
	}
	return nil
}

func (a *assignment) mayClaim(run *Run) error {
	if err := a.inTurn(run); err != nil {
		return err
	}
	if a.Issued.Before(run.claims[a.key()].Issued) {
		return errOvertaken
	}
	return nil
}

func (a *assignment) stillOwn(run *Run) error {
	if err := a.inTurn(run); err != nil {
		return err
	}
	if run.claims[a.key()].Token != a.token {
		return errOvertaken
	}
	return nil
}

// watch ends the context once nothing more of this call can be committed.
func (a *assignment) watch(ctx context.Context) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for ctxio.Sleep(ctx, sharedPollInterval) == nil {
			_ = a.shared.refresh(ctx, time.Now().Add(-sharedPollInterval/2)) // an append finds out what is wrong
			if err := a.shared.look(a.stillOwn); err != nil {
				cancel(err)
			}
		}
	})
	return ctx, func() { cancel(nil); watcher.Wait() }
}

func (a *assignment) execute(ctx context.Context) (Next, error) {
	s := a.shared
	x, err := s.engine.newExecution(nil, s.run, s.wf)
	x.mu, x.part = &s.mu, a
	var submitted runSubmitted
	_ = s.look(func(run *Run) error { submitted = *run.submitted; return nil })
	ctx, span := x.startSpan(propagation.TraceContext{}.Extract(ctx, propagation.MapCarrier{"traceparent": submitted.Trace}), "part", s.run, a.FanOut)
	ctx, stopWatching := a.watch(ctx)
	defer stopWatching()
	switch {
	case a.Try > maxTries:
		err = fmt.Errorf("%d workers were lost while they ran it; see their logs", maxTries)
	case err != nil:
		err = invalid("worker %s lacks a secret; start each worker of the queue with --secret %s", a.Worker, strings.Join(x.secrets.missing, " --secret "))
	default:
		err = x.attach(ctx)
	}
	if err == nil {
		err = x.newBranch().runSteps(ctx, "", s.wf.Steps)
	}
	if ended, ok := errors.AsType[*partEnded](err); ok {
		err = ended.err
	}
	x.endSpan(span, err)
	x.closeBackend()

	paused, isPause := errors.AsType[*pause](err)
	switch why := stopOf(x.masked(err)); {
	case isPause:
		return paused.Next, nil
	case err != nil && ctx.Err() != nil:
		return Next{}, context.Cause(ctx)
	case errors.Is(err, errTurnOver), errors.Is(err, errOvertaken), why.Cause == causeEnvironment && a.Try < maxEnvironmentTries:
		return Next{}, x.masked(err)
	case a.FanOut == "":
		return Next{}, x.recordStop(ctx, why)
	case err == nil:
		return Next{}, nil
	default:
		stopped := &branchStopped{FanOut: a.FanOut, Branch: a.Branch, runStopped: *why}
		if rejected, ok := errors.AsType[*rejection](err); ok {
			stopped.Feedback = &rejected.output
		}
		_, err = x.record(ctx, stopped)
		return Next{Halt: why.Status != Waiting}, err
	}
}

// around reports whether a step holds the execution's part, and so is only passed through.
func (x *execution) around(id string) bool {
	return x.part != nil && x.part.FanOut != "" && fstree.Within(x.part.FanOut, id)
}

// draining returns a pause if the worker is to stop.
func (x *execution) draining() error {
	if x.part == nil {
		return nil
	}
	select {
	case <-x.part.Draining:
		return &pause{Next{Again: true}}
	default:
		return nil
	}
}

// enterPart runs the one branch of a fan-out that is the execution's part, or holds it.
func (b *branch) enterPart(ctx context.Context, id string, f *workflow.FanOut, branches []branchOutput) error {
	i := b.part.Branch
	if id != b.part.FanOut {
		i = slices.IndexFunc(branches, func(out branchOutput) bool { return b.around(out.id) })
	}
	if i < 0 || i >= len(branches) {
		return &partEnded{invalid("step %s has other branches than when it began; its items must not depend on chance or the time", id)}
	}
	err := b.forkBranch(ctx, f, &branches[i], true)
	if _, ok := errors.AsType[*partEnded](err); ok {
		return err
	}
	return &partEnded{err}
}

// spreads reports whether a fan-out's branches go to workers. They stay if a sandbox would not outlast the wait.
func (b *branch) spreads() bool {
	if b.part == nil || b.confined {
		return false
	}
	return !slices.ContainsFunc(b.wf.Sandboxes, func(s *workflow.Sandbox) bool { return s.NoSnapshots && b.hasRunIn(s.Name) })
}

// awaitWorkers returns nil once all branches are committed, and until then the gravest trouble of any, or a pause.
func (b *branch) awaitWorkers(ctx context.Context, id string, f *workflow.FanOut, branches []branchOutput) error {
	var errs []error
	var steps []*workflow.Step
	troubles := b.step(id).troubles
	for i, out := range branches {
		if b.step(out.id).Status.committed() {
			continue
		}
		b.mu.Lock()
		if stopped := troubles[i]; stopped != nil {
			errs = append(errs, stopped.err())
		}
		b.mu.Unlock()
		if f.Items == nil || steps == nil {
			steps = append(steps, out.steps...)
		}
	}
	if steps == nil || len(errs) > 0 {
		return gravest(errs)
	}
	// Else each worker would make its own from the image.
	for step := range (&workflow.Workflow{Steps: steps}).AllSteps() {
		if step.Sandbox != "" && b.committed(step.Sandbox) == "" {
			if _, err := b.sandbox(ctx, step.Sandbox); err != nil {
				return err
			}
		}
	}
	return &pause{Next{Again: true, FanOut: id, Branches: len(branches), Concurrency: f.Concurrency}}
}

func (s *branchStopped) err() error {
	if s.Feedback != nil {
		return &rejection{s.runStopped.err(), *s.Feedback}
	}
	return s.runStopped.err()
}
