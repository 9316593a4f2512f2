package engine

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"time"

	"go.opentelemetry.io/otel/propagation"

	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/hostfs"
	"github.com/belay-run/belay/internal/image"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/internal/workflow"
	"github.com/belay-run/belay/state"
)

// Fleet names the workers of one Temporal task queue. It is recorded, so that a run goes back to them.
type Fleet struct {
	// Address is empty for this process itself.
	Address   string `json:"address"`
	Namespace string `json:"namespace"`
	Queue     string `json:"queue"`
	// WorkerTimeout is how long a worker may be silent before its work goes to another. Zero is the default.
	WorkerTimeout time.Duration `json:"worker_timeout_ns,omitempty"`
}

// Part is as much of a run as one worker executes at a time: the whole, or one branch of
// a fan-out, but for the fan-outs inside it. It holds only references.
type Part struct {
	Run string `json:"run"`
	// Turn tells one submission of a run from all others, even of another run with its ID.
	Turn string `json:"turn"`
	// FanOut is a step's ID, or empty for the whole run. Branch is an index.
	FanOut string `json:"fan_out,omitempty"`
	Branch int    `json:"branch,omitempty"`
}

func (p Part) key() string {
	if p.FanOut == "" {
		return ""
	}
	return fmt.Sprint(p.FanOut, "#", p.Branch)
}

// onFleet reports whether workers have the run now. No process then holds it.
func (r *Run) onFleet() bool { return r.Fleet != nil && r.Status == Running }

func (e *Engine) checkFleet(fleet *Fleet) error {
	switch {
	case fleet == nil || fleet.Address == "":
	case !e.Store.Shared():
		return invalid("workers share their runs through a bucket; give --store s3://BUCKET/PREFIX, or set BELAY_STORE")
	case e.Submit == nil:
		return invalid("this engine cannot reach workers")
	}
	return nil
}

// submit hands a run that is held to workers, with all that they need of this machine's files.
func (e *Engine) submit(ctx context.Context, journal state.Journal, run *Run, wf *workflow.Workflow) (*Run, error) {
	x, _ := e.newExecution(journal, run, wf) // the secrets are the workers' own
	if err := e.checkFleet(run.options.Fleet); err != nil {
		return nil, err
	}
	ctx, span := e.startSpan(ctx, "submit", run, "")
	defer span.End()
	trace := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(ctx, trace)
	submitted := &runSubmitted{
		Fleet: *run.options.Fleet, Turn: randomText(16), Trace: trace.Get("traceparent"), Options: storedOptions(run.options),
	}
	submitted.Options.Fleet = nil
	err := x.pinFiles(ctx)
	if err == nil {
		_, err = x.record(ctx, submitted)
	}
	if err == nil {
		err = e.Submit(ctx, submitted.Fleet, Part{Run: run.ID, Turn: submitted.Turn})
	}
	if err != nil {
		return run, x.stop(ctx, err)
	}
	if x.backend != nil {
		err = x.backend.Close()
	}
	return run, err
}

// pinFiles stores the images and labs that are files of this machine.
func (x *execution) pinFiles(ctx context.Context) (err error) {
	for _, sandbox := range x.wf.Sandboxes {
		var ref string
		switch _, pinned := x.run.Images[sandbox.Name]; {
		case pinned:
			continue
		case sandbox.Spec.Compose != nil:
			if x.backend == nil {
				x.backend, _, err = x.Open(ctx, x.request(x.turnOptions()))
				err = x.withdrawRefused(ctx, err)
			}
			if err == nil {
				ref, err = x.pinLab(ctx, sandbox, nil)
			}
		default:
			if ref, err = sandbox.Image.Render(inputScope(x.run.Inputs)); err == nil && !imageref.IsPath(ref) {
				continue
			} else if err == nil {
				x.busy("storing the image of %s", sandbox.Name)
				manifest, failed := image.Import(ctx, x.blobs, hostfs.Beside(x.run.File, ref), runtime.GOARCH)
				ref, err = imageref.Stored(manifest), failed
			}
		}
		if err == nil {
			_, err = x.record(ctx, &imagePinned{sandbox.Name, ref})
		}
		if err != nil {
			return fmt.Errorf("sandbox %s: %w", sandbox.Name, err)
		}
	}
	return nil
}

// resubmit makes sure that the workers know of a run that is theirs, as its submitter may have died.
func (e *Engine) resubmit(ctx context.Context, run *Run, opts Options) (*Run, error) {
	if err := e.checkOptions(opts); err != nil {
		return nil, err
	}
	if err := checkUnchanged(run, opts); err != nil {
		return nil, err
	}
	if err := e.checkFleet(run.Fleet); err != nil {
		return nil, err
	}
	return run, e.Submit(ctx, *run.Fleet, Part{Run: run.ID, Turn: run.submitted.Turn})
}

func errOnFleet(run *Run) error {
	return fault.Newf(state.ErrRunHeld, "run %s is with the workers of %s", run.ID, run.Fleet.Address)
}

// cancelOnFleet needs no worker: each sees the record, and can commit nothing after it.
func (e *Engine) cancelOnFleet(ctx context.Context, id string) (*Run, error) {
	shared, err := e.Join(ctx, id)
	if err != nil {
		return nil, err
	}
	_, err = shared.append(ctx, &runStopped{Status: Cancelled}, func(run *Run) error {
		if !run.onFleet() {
			return errTurnOver
		}
		return nil
	})
	if shared.run.listSteps(); errors.Is(err, errTurnOver) {
		err = nil
	}
	return shared.run, err
}
