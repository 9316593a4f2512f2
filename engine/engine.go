package engine

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"path/filepath"
	"strings"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/agent"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/workflow"
	"github.com/belay-run/belay/state"
)

var (
	// ErrFailed marks a run that stopped because one of its steps failed.
	ErrFailed = errors.New("the workflow failed")
	// ErrWaiting marks a run that has stopped until Engine.Approve is called.
	ErrWaiting = errors.New("waiting for approval")
	// ErrOverBudget marks a run that stopped because its agents had used its budget.
	ErrOverBudget = errors.New("over budget")
	// ErrCancelled marks a run that Engine.Cancel stopped.
	ErrCancelled = errors.New("the run was cancelled")
)

// Engine starts, resumes and inspects the runs of one store. It is safe for concurrent use.
type Engine struct {
	Store *state.Store
	// Open provides backends.
	Open func(ctx context.Context, req BackendRequest) (backend Backend, name string, err error)
	// Observe, if set, hears what happens. Its calls for one run do not overlap,
	// and the run waits for each.
	Observe func(Event)
	// LookupEnv provides the values of secrets. It defaults to os.LookupEnv.
	LookupEnv func(name string) (string, bool)
	// DeployServer is called for each deploy step. Without it, such a step fails.
	DeployServer func(context.Context) (DeployServer, error)
	// Submit asks a fleet to call SharedRun.Advance for a run. It may be called again for the same.
	Submit func(ctx context.Context, fleet Fleet, run Part) error
	// Traces, if set, gets a span for each run and step.
	Traces trace.TracerProvider
}

// Backend is what the engine needs of a backend. If it is a container.Sweeper
// too, it is used to clean up after a process that died. Labs need a container.LabPreparer.
type Backend interface {
	container.Backend
	container.Archiver
	container.ImagePreparer
	// Close destroys the sandboxes that are left.
	io.Closer
}

// BackendRequest asks for a backend. The name that Open returns with it is
// recorded, and asked for again when the run is resumed.
type BackendRequest struct {
	Name string
	// Label is the run ID to give the backend. Unlike a run's own, it is unique across stores.
	Label string
	// Workflow is nil if the backend is wanted only to sweep.
	Workflow *Workflow
	// Secrets, as steps see them, and HostAccess are for labs.
	Secrets    map[string]string
	HostAccess bool
	Egress     container.Egress
	// Runtime is Options.Runtime. A backend that cannot honour it must be refused.
	Runtime string
}

// Options are the choices for one turn at a run. What is set stays so for later turns, and for forks,
// even if the turn fails before its first step. A field that is zero leaves the run's as it is.
type Options struct {
	// Backend is passed to Engine.Open. It defaults to the one that the run used last.
	Backend string
	// MaxSnapshotBytes replaces every sandbox's snapshot size cap.
	MaxSnapshotBytes int64
	// Runtime names an OCI runtime for the sandboxes, such as gVisor's runsc.
	Runtime string
	// HostAccess lets the run's labs reach into the host.
	HostAccess bool
	// NoCache runs each sandbox's setup, even if an earlier run has left its result.
	NoCache bool
	// Budget replaces the workflow's limits, each if it is set.
	Budget Budget
	// Fleet, if it has an address, is to execute the run. That is then returned at once, as running, for Engine.Follow.
	Fleet *Fleet
}

// Budget limits what a run's agents may use. Zero means no limit.
type Budget struct {
	USD    float64 `json:"usd,omitempty"`
	Tokens int64   `json:"tokens,omitempty"`
}

// Usage is what agents have used: InputTokens, of which CachedTokens came from the provider's cache, OutputTokens, and USD.
type Usage = agent.Usage

// StartOptions are the choices for a new run.
type StartOptions struct {
	// ID is made up if empty.
	ID string
	// Inputs has values as text: a string as it is, and any other type as JSON.
	Inputs map[string]string
	Options
}

// Start records a new run and executes it.
//
// If the run was recorded, it is returned even with an error, and can be resumed.
func (e *Engine) Start(ctx context.Context, wf *Workflow, opts StartOptions) (*Run, error) {
	journal, run, err := e.create(ctx, wf.parsed, opts, &runStarted{})
	if err != nil {
		return nil, err
	}
	defer journal.Close()
	return e.execute(ctx, journal, run, wf.parsed)
}

// create completes a run's first record with all that it needs from outside, so
// that it can go on without, and returns the run, held.
func (e *Engine) create(ctx context.Context, wf *workflow.Workflow, opts StartOptions, started *runStarted) (state.Journal, *Run, error) {
	id := cmp.Or(opts.ID, time.Now().Format("0102-1504-")+randomText(4))
	if _, err := e.Store.RunHeld(ctx, id); err == nil {
		return nil, nil, fault.Newf(state.ErrRunExists, "there is already a run %s; continue it with belay resume %[1]s, or choose another --id", id)
	} else if !errors.Is(err, state.ErrNoSuchRun) {
		return nil, nil, err
	}
	if err := e.checkOptions(opts.Options); err != nil {
		return nil, nil, err
	}
	if err := e.prepare(ctx, wf, opts, started); err != nil {
		return nil, nil, err
	}
	data, err := jsonvalue.Marshal(started)
	if err != nil {
		return nil, nil, err
	}
	journal, first, err := e.Store.CreateRun(ctx, id, started.recordType(), data)
	if err != nil {
		return nil, nil, err
	}
	run, err := fold(id, []state.Record{first})
	if err != nil {
		return nil, nil, errors.Join(err, journal.Close())
	}
	return journal, run, nil
}

func (e *Engine) prepare(ctx context.Context, wf *workflow.Workflow, opts StartOptions, started *runStarted) (err error) {
	if started.File, err = filepath.Abs(wf.File); err != nil {
		return err
	}
	started.Name, started.Workflow, started.Nonce, started.Backend = wf.Name, wf.Text, randomText(10), opts.Backend
	started.Runtime = opts.Runtime
	started.Options = new(storedOptions(opts.over(Options{})))
	for _, step := range wf.Steps {
		started.Steps = append(started.Steps, step.ID)
	}
	if started.Inputs, err = wf.Bind(opts.Inputs); err != nil {
		return err
	}
	secrets, err := e.secrets(wf)
	if err == nil || opts.Fleet != nil && opts.Fleet.Address != "" { // whose workers have their own
		err = checkNotRecorded(secrets.real, started)
	}
	if err == nil && started.Origin == nil {
		err = checkFiles(wf)
	}
	if err == nil {
		started.Copies, err = e.packCopies(ctx, wf, inputScope(started.Inputs), started.Copies)
	}
	if err == nil {
		started.Copies, err = e.packSetupFiles(ctx, wf, inputScope(started.Inputs), started.Copies)
	}
	return err
}

// Resume goes on with a run that stopped, for whatever reason. For one that has
// succeeded it only cleans up. Its results are those of Start.
func (e *Engine) Resume(ctx context.Context, id string, opts Options) (*Run, error) {
	if e.Store.Shared() {
		if run, _, err := e.read(ctx, id); err == nil && run.onFleet() {
			return e.resubmit(ctx, run, opts)
		}
	}
	journal, run, err := e.hold(ctx, id)
	if err != nil {
		return nil, err
	}
	defer journal.Close()
	wf, err := run.parse()
	if err != nil {
		return nil, err
	}
	if err := e.choose(ctx, journal, run, opts); err != nil {
		return nil, err
	}
	e.sweep(ctx, run)
	if run.Status == Succeeded {
		return run, nil
	}
	return e.execute(ctx, journal, run, wf)
}

func (e *Engine) hold(ctx context.Context, id string) (state.Journal, *Run, error) {
	journal, records, err := e.Store.HoldRun(ctx, id)
	if err != nil {
		return nil, nil, e.explain(ctx, id, err)
	}
	run, err := fold(id, records)
	if err == nil && run.onFleet() {
		err = e.explain(ctx, id, errOnFleet(run))
	}
	if err != nil {
		return nil, nil, errors.Join(err, journal.Close())
	}
	// The request may have been meant for a holder that died before it saw it.
	_ = e.Store.RemoveRunFile(ctx, id, cancelFile)
	e.removeStoredLogs(run)
	return journal, run, nil
}

func (e *Engine) observe(event Event) {
	if e.Observe != nil {
		e.Observe(event)
	}
}

func randomText(n int) string { return strings.ToLower(rand.Text()[:n]) }

func invalid(format string, args ...any) error {
	return fault.Newf(container.ErrInvalid, format, args...)
}
