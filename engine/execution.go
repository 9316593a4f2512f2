package engine

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync"

	"github.com/belay-run/belay/engine/workflow"
	"github.com/belay-run/belay/internal/mask"
	"github.com/belay-run/belay/state"
)

// execution is one process's turn at a run.
type execution struct {
	*Engine
	wf      *workflow.Workflow
	blobs   state.Blobs
	backend Backend
	secrets map[string]string
	mask    mask.Secrets

	// mu keeps run equal to what the journal adds up to.
	mu      sync.Mutex
	journal state.Journal
	run     *Run

	observing sync.Mutex
}

func (e *Engine) execute(ctx context.Context, journal state.Journal, run *Run, wf *workflow.Workflow, opts ResumeOptions) (*Run, error) {
	x := &execution{Engine: e, wf: wf, blobs: e.Store.Blobs(), journal: journal, run: run}
	var err error
	if x.secrets, err = e.secrets(wf); err != nil {
		return nil, err
	}
	x.mask = maskOf(x.secrets)

	ctx, stopWatching := e.watchForCancel(ctx, run.ID)
	err = x.proceed(ctx, opts)
	stopped := &runStopped{Status: Succeeded}
	switch cause := context.Cause(ctx); {
	case err == nil:
	case errors.Is(cause, ErrCancelled):
		stopped.Status, err = Cancelled, cause
	case cause != nil:
		stopped.Status, err = Interrupted, ctx.Err()
	default:
		err = &maskedError{err, x.mask.String(err.Error())}
		stopped.Status, stopped.Error = Failed, err.Error()
	}
	stopWatching()
	if _, failed := x.record(ctx, stopped); failed != nil && err == nil {
		err = failed
	}
	return run, err
}

// maskedError has the identity of one error, and text that is safe to record.
type maskedError struct {
	cause error
	text  string
}

func (e *maskedError) Error() string { return e.text }
func (e *maskedError) Unwrap() error { return e.cause }

func (x *execution) proceed(ctx context.Context, opts ResumeOptions) error {
	run := x.run
	req := BackendRequest{
		Name: cmp.Or(opts.Backend, run.Backend, run.start.Backend), Label: run.label(),
		Workflow: x.wf, Secrets: x.secrets, HostAccess: opts.HostAccess || run.attached.HostAccess,
	}
	backend, name, err := x.Open(ctx, req)
	if err != nil {
		return err
	}
	x.backend = backend
	defer func() {
		if err := backend.Close(); err != nil {
			x.warn("some sandboxes may be left, until the run is resumed or removed: %v", err)
		}
	}()
	attached := &runAttached{
		Backend: name, Simulated: !backend.Capabilities().Shell, HostAccess: req.HostAccess,
		MaxSnapshotBytes: cmp.Or(opts.MaxSnapshotBytes, run.attached.MaxSnapshotBytes),
	}
	if len(run.Images) > 0 && attached.Simulated != run.attached.Simulated {
		return invalid("the run began on the %s backend and cannot go on with %s, as only one of them really runs commands; start a new run", run.Backend, name)
	}
	if _, err := x.record(ctx, attached); err != nil {
		return err
	}
	done, total := run.Progress()
	x.emit(Event{Kind: EventRunning, Message: name, Done: int64(done), Total: int64(total)})

	top := x.newBranch()
	if err := x.prepareImages(ctx, top.scope); err != nil {
		return err
	}
	return top.runSteps(ctx, x.wf.Steps)
}

// record appends to the journal, even after ctx has ended, and returns the record's number.
func (x *execution) record(ctx context.Context, data record) (seq int, err error) {
	x.mu.Lock()
	defer x.mu.Unlock()
	return appendRecord(context.WithoutCancel(ctx), x.journal, x.run, data)
}

func appendRecord(ctx context.Context, journal state.Journal, run *Run, data record) (seq int, err error) {
	raw, err := json.Marshal(data)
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
