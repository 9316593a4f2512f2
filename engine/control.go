package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/state"
)

// cancelFile asks a run's holder to stop. Unlike a signal, it reaches one run
// of a process that holds many, and a process in another PID namespace or on another machine.
const cancelFile = "cancel"

// How often a run in another process is looked at. Each look at a bucket is a request.
const pollInterval, sharedPollInterval, followInterval = 100 * time.Millisecond, time.Second, 200 * time.Millisecond

func (e *Engine) pollInterval() time.Duration {
	if e.Store.Shared() {
		return sharedPollInterval
	}
	return pollInterval
}

// watchForCancel returns a context that ends, with the cause ErrCancelled, when the run is asked to stop.
func (e *Engine) watchForCancel(ctx context.Context, id string) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for ctxio.Sleep(ctx, e.pollInterval()) == nil {
			if _, err := e.Store.ReadRunFile(ctx, id, cancelFile); err == nil {
				_ = e.Store.RemoveRunFile(ctx, id, cancelFile) // or the next holder does
				cancel(ErrCancelled)
			}
		}
	})
	return ctx, func() { cancel(nil); watcher.Wait() }
}

// Cancel stops a run, waits until it has, and removes its sandboxes. The run can
// still be resumed. One that had stopped by itself keeps its status.
func (e *Engine) Cancel(ctx context.Context, id string) (*Run, error) {
	for {
		if run, _, err := e.read(ctx, id); err == nil && run.onFleet() {
			return e.cancelOnFleet(ctx, id)
		}
		held, err := e.Store.RunHeld(ctx, id)
		if err == nil && held {
			err = e.Store.PutRunFile(ctx, id, cancelFile, io.NewSectionReader(strings.NewReader(""), 0, 0))
		}
		if err != nil {
			return nil, e.explain(ctx, id, err)
		}
		journal, run, err := e.hold(ctx, id)
		if errors.Is(err, state.ErrRunHeld) && ctxio.Sleep(ctx, pollInterval) == nil {
			continue
		}
		if err != nil {
			return nil, err
		}
		if e.sweep(ctx, run); run.Status == Running || run.Status == Waiting {
			_, err = appendRecord(ctx, journal, run, &runStopped{Status: Cancelled})
		}
		return run, errors.Join(err, journal.Close())
	}
}

// RemoveOptions adjusts Remove.
type RemoveOptions struct {
	// Force removes a run even if that strands its sandboxes.
	Force bool
}

// Remove deletes a run that is not running, with whatever it left on its backends. Its blobs stay until GC.
// A run whose sandboxes cannot be reached is kept, as the only record of them, unless opts says otherwise.
func (e *Engine) Remove(ctx context.Context, id string, opts RemoveOptions) error {
	journal, run, err := e.hold(ctx, id)
	if err == nil {
		stranded := e.sweepLabel(ctx, run, run.label())
		_ = e.sweepLabel(ctx, run, run.visitLabel()) // the same backends
		if err = journal.Close(); stranded != nil && run.Status == Running && !opts.Force {
			return fault.Newf(container.ErrUnavailable, "run %s crashed and may have left sandboxes, so it is kept: %v; to remove it all the same, add --force", id, stranded)
		}
	}
	if err != nil && !unreadable(err) {
		return err
	}
	return e.explain(ctx, id, e.Store.RemoveRun(ctx, id))
}

// sweep removes what earlier processes left of a run that the caller holds. A
// backend that is out of reach is no reason to stop: the run may go on with another.
func (e *Engine) sweep(ctx context.Context, run *Run) {
	if err := e.sweepLabel(ctx, run, run.label()); err != nil && run.Status == Running {
		e.observe(Event{Kind: EventWarning, Run: run.ID, Message: err.Error()})
	}
}

func (e *Engine) sweepLabel(ctx context.Context, run *Run, label string) error {
	var errs []error
	for _, name := range run.unswept {
		backend, _, err := e.Open(ctx, BackendRequest{Name: name, Label: label})
		if err == nil {
			if sweeper, ok := backend.(container.Sweeper); ok {
				err = sweeper.Sweep(ctx)
			}
			err = errors.Join(err, backend.Close())
		}
		if err != nil {
			errs = append(errs, fmt.Errorf("cannot look for leftovers on the %s backend: %w", name, err))
		}
	}
	return errors.Join(errs...)
}
