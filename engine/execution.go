package engine

import (
	"context"
	"fmt"
	"sync"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/mask"
	"github.com/belay-run/belay/internal/workflow"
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
	mu      *sync.Mutex
	journal state.Journal
	run     *Run
	// part is set on a worker, which has no journal of its own.
	part *assignment

	// creating has a lock for each sandbox, so that only one branch makes it from its image.
	creating  map[string]*sync.Mutex
	observing sync.Mutex
	// watchers has a goroutine for each running service, which ends soon after its sandbox does.
	watchers sync.WaitGroup
	// warned has the warnings that are given only once.
	warned sync.Map
}

func (e *Engine) newExecution(journal state.Journal, run *Run, wf *workflow.Workflow) (*execution, error) {
	x := &execution{Engine: e, wf: wf, blobs: e.Store.Blobs(), mu: new(sync.Mutex), journal: journal, run: run, creating: map[string]*sync.Mutex{}}
	for _, sandbox := range wf.Sandboxes {
		x.creating[sandbox.Name] = new(sync.Mutex)
	}
	x.network.running, x.network.held = map[string]*logWriter{}, map[string][][]byte{}
	var err error
	x.secrets, err = e.secrets(wf)
	x.mask = x.secrets.mask()
	return x, err
}

func (e *Engine) execute(ctx context.Context, journal state.Journal, run *Run, wf *workflow.Workflow) (*Run, error) {
	if run.options.Fleet != nil {
		return e.submit(ctx, journal, run, wf)
	}
	x, err := e.newExecution(journal, run, wf)
	if err != nil {
		return nil, err
	}
	ctx, span := e.startSpan(ctx, "run", run, "")
	ctx, stopWatching := e.watchForCancel(ctx, run.ID)
	defer stopWatching()
	if err = x.attach(ctx); err == nil {
		err = x.newBranch().runSteps(ctx, "", wf.Steps)
	}
	err = x.stop(ctx, err)
	x.endSpan(span, err)
	return run, err
}

func (x *execution) request(opts Options) BackendRequest {
	return BackendRequest{
		Name: opts.Backend, Label: x.run.label(),
		Workflow: &Workflow{x.wf}, Secrets: x.secrets.shown, HostAccess: opts.HostAccess,
		Egress:  container.Egress{Secrets: x.secrets.bound, Log: x.logConnection},
		Runtime: opts.Runtime,
	}
}

// attach opens the backend, records that it has, and gets the images ready.
func (x *execution) attach(ctx context.Context) error {
	opts := x.turnOptions()
	backend, name, err := x.Open(ctx, x.request(opts))
	if err != nil {
		return x.withdrawRefused(ctx, err)
	}
	x.mu.Lock()
	before, begun, sameTurn := x.run.attached, x.run.attached.Backend != "" && len(x.run.Images) > 0, x.part != nil && x.run.turnAttached
	done, total := x.run.Progress()
	x.mu.Unlock()
	opts.Backend = name
	x.backend = backend
	x.attached = runAttached{
		storedOptions: storedOptions(opts), Simulated: !backend.Capabilities().Shell, OnWorker: x.part != nil,
	}
	if begun && x.attached.Simulated != before.Simulated {
		return x.withdrawRefused(ctx, invalid("the run began on the %s backend and cannot go on with %s, "+
			"as only one of them really runs commands; start a new run", before.Backend, name))
	}
	if !sameTurn {
		if _, err := x.record(ctx, &x.attached); err != nil {
			return err
		}
		x.emit(Event{Kind: EventRunning, Message: name, Done: int64(done), Total: int64(total)})
		x.warnOfUnpricedAgents()
	}
	return x.prepareImages(ctx, inputScope(x.run.Inputs))
}

// record appends to the journal, even after ctx has ended, and returns the record's number.
func (x *execution) record(ctx context.Context, data record) (seq int, err error) {
	if x.part != nil {
		return x.part.shared.append(context.WithoutCancel(ctx), data, x.part.stillOwn)
	}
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
