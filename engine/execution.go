package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine/workflow"
	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/mask"
	"github.com/belay-run/belay/state"
)

// execution is one process's turn at a run.
type execution struct {
	*Engine
	wf       *workflow.Workflow
	blobs    state.Blobs
	backend  Backend
	attached runAttached
	secrets  secretSet
	mask     mask.Secrets
	network  networkLog

	// mu keeps run equal to what the journal adds up to.
	mu      sync.Mutex
	journal state.Journal
	run     *Run

	// creating has a lock for each sandbox, so that only one branch makes it from its image.
	creating  map[string]*sync.Mutex
	observing sync.Mutex
}

func (e *Engine) newExecution(journal state.Journal, run *Run, wf *workflow.Workflow) (*execution, error) {
	x := &execution{Engine: e, wf: wf, blobs: e.Store.Blobs(), journal: journal, run: run, creating: map[string]*sync.Mutex{}}
	for _, sandbox := range wf.Sandboxes {
		x.creating[sandbox.Name] = new(sync.Mutex)
	}
	x.network.running, x.network.held = map[string]*logWriter{}, map[string][][]byte{}
	var err error
	x.secrets, err = e.secrets(wf)
	x.mask = x.secrets.mask()
	return x, err
}

func (e *Engine) execute(ctx context.Context, journal state.Journal, run *Run, wf *workflow.Workflow, opts Options) (*Run, error) {
	x, err := e.newExecution(journal, run, wf)
	if err != nil {
		return nil, err
	}
	ctx, stopWatching := e.watchForCancel(ctx, run.ID)
	defer stopWatching()
	if err = x.attach(ctx, opts); err == nil {
		err = x.newBranch().runSteps(ctx, "", wf.Steps)
	}
	return run, x.stop(ctx, err)
}

// attach opens the backend, records that it has, and gets the images ready.
func (x *execution) attach(ctx context.Context, opts Options) (err error) {
	run, before := x.run, x.run.attached
	req := BackendRequest{
		Name: cmp.Or(opts.Backend, run.Backend, run.start.Backend), Label: run.label(),
		Workflow: x.wf, Secrets: x.secrets.shown, HostAccess: opts.HostAccess || before.HostAccess,
		Egress:  container.Egress{Secrets: x.secrets.bound, Log: x.logConnection},
		Runtime: cmp.Or(opts.Runtime, run.runtime()),
	}
	backend, name, err := x.Open(ctx, req)
	if err != nil {
		return err
	}
	x.backend = backend
	x.attached = runAttached{
		Backend: name, Runtime: req.Runtime, Simulated: !backend.Capabilities().Shell, HostAccess: req.HostAccess,
		MaxSnapshotBytes: cmp.Or(opts.MaxSnapshotBytes, before.MaxSnapshotBytes),
		Budget: workflow.Budget{
			USD:    cmp.Or(opts.Budget.USD, before.Budget.USD, x.wf.Budget.USD),
			Tokens: cmp.Or(opts.Budget.Tokens, before.Budget.Tokens, x.wf.Budget.Tokens),
		},
	}
	if len(run.Images) > 0 && x.attached.Simulated != before.Simulated {
		return invalid("the run began on the %s backend and cannot go on with %s, as only one of them really runs commands; start a new run", run.Backend, name)
	}
	if _, err := x.record(ctx, &x.attached); err != nil {
		return err
	}
	done, total := run.Progress()
	x.emit(Event{Kind: EventRunning, Message: name, Done: int64(done), Total: int64(total)})
	x.warnOfUnpricedAgents()
	return x.prepareImages(ctx, inputScope(run.Inputs))
}

// stop removes the sandboxes, and records why the turn ended. It returns the error to report.
func (x *execution) stop(ctx context.Context, err error) error {
	if x.backend != nil {
		if err := x.backend.Close(); err != nil {
			x.warn("some sandboxes may be left, until the run is resumed or removed: %v", err)
		}
	}
	stopped := &runStopped{Status: Succeeded}
	switch cause := context.Cause(ctx); {
	case err == nil:
	case errors.Is(cause, ErrCancelled):
		stopped.Status, err = Cancelled, cause
	case cause != nil:
		stopped.Status, err = Interrupted, ctx.Err()
	case errors.Is(err, ErrWaiting):
		stopped.Status = Waiting
	default:
		err = &maskedError{err, x.mask.String(err.Error())}
		if stopped.Status, stopped.Error = Failed, err.Error(); errors.Is(err, ErrOverBudget) {
			stopped.Status = OverBudget
		}
	}
	var failed error
	if stopped.Log, failed = x.storeLateConnections(context.WithoutCancel(ctx)); failed == nil {
		_, failed = x.record(ctx, stopped)
	}
	x.run.listSteps()
	return cmp.Or(err, failed)
}

// maskedError has the identity of one error, and text that is safe to record.
type maskedError struct {
	cause error
	text  string
}

func (e *maskedError) Error() string { return e.text }
func (e *maskedError) Unwrap() error { return e.cause }

// record appends to the journal, even after ctx has ended, and returns the record's number.
func (x *execution) record(ctx context.Context, data record) (seq int, err error) {
	x.mu.Lock()
	defer x.mu.Unlock()
	return appendRecord(context.WithoutCancel(ctx), x.journal, x.run, data)
}

func appendRecord(ctx context.Context, journal state.Journal, run *Run, data record) (seq int, err error) {
	raw, err := jsonvalue.Marshal(data)
	if err != nil {
		return 0, err
	}
	envelope, err := journal.Append(ctx, data.recordType(), raw)
	if err == nil {
		run.apply(data, &envelope)
	}
	return envelope.Seq, err
}

// step returns a copy of what the journal says about a step.
func (x *execution) step(id string) Step {
	x.mu.Lock()
	defer x.mu.Unlock()
	if step := x.run.byID[id]; step != nil {
		return *step
	}
	return Step{ID: id, Status: Pending}
}

func (x *execution) emit(event Event) {
	x.observing.Lock()
	defer x.observing.Unlock()
	event.Run, event.Message = x.run.ID, x.mask.String(event.Message)
	x.observe(event)
}

func (x *execution) busy(format string, args ...any) {
	x.emit(Event{Kind: EventBusy, Message: fmt.Sprintf(format, args...)})
}

func (x *execution) warn(format string, args ...any) {
	x.emit(Event{Kind: EventWarning, Message: fmt.Sprintf(format, args...)})
}
