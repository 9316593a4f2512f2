package engine

import (
	"context"
	"errors"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/workflow"
)

// cause is the class of the error that a run failed with, for a process that sees only the journal.
type cause string

const (
	causeStep        cause = "step"
	causeWorkflow    cause = "workflow"
	causeInput       cause = "input"
	causeSize        cause = "snapshot_size"
	causeEnvironment cause = "environment"
)

// stopOf describes an error that is safe to record, or a success.
func stopOf(err error) *runStopped {
	_, mistaken := errors.AsType[*workflow.Error](err)
	failed := func(c cause) *runStopped { return &runStopped{Status: Failed, Cause: c, Error: err.Error()} }
	switch {
	case err == nil:
		return &runStopped{Status: Succeeded}
	case errors.Is(err, ErrWaiting):
		return &runStopped{Status: Waiting}
	case errors.Is(err, ErrOverBudget):
		return &runStopped{Status: OverBudget, Error: err.Error()}
	case errors.Is(err, ErrFailed) && mistaken:
		return failed(causeWorkflow)
	case errors.Is(err, ErrFailed):
		return failed(causeStep)
	case errors.Is(err, container.ErrSnapshotTooLarge):
		return failed(causeSize)
	case errors.Is(err, container.ErrInvalid):
		return failed(causeInput)
	}
	return failed(causeEnvironment)
}

// err is the inverse of stopOf, as far as callers tell errors apart.
func (s *runStopped) err() error {
	switch s.Status {
	case Succeeded:
		return nil
	case Waiting:
		return ErrWaiting
	case Cancelled:
		return ErrCancelled
	case Interrupted:
		return context.Canceled
	case OverBudget:
		return fault.Newf(ErrOverBudget, "%s", s.Error)
	default:
		return fault.Newf(s.Cause.class(), "%s", s.Error)
	}
}

// class returns the error that a failure with this cause matches.
func (c cause) class() error {
	switch c {
	case causeStep:
		return ErrFailed
	case causeWorkflow:
		return errors.Join(ErrFailed, new(workflow.Error))
	case causeInput:
		return container.ErrInvalid
	case causeSize:
		return container.ErrSnapshotTooLarge
	default:
		return container.ErrUnavailable
	}
}

// stop removes the sandboxes, and records why the turn ended. It returns the error to report.
func (x *execution) stop(ctx context.Context, err error) error {
	x.closeBackend()
	var stopped *runStopped
	switch cause := context.Cause(ctx); {
	case err != nil && errors.Is(cause, ErrCancelled):
		stopped, err = &runStopped{Status: Cancelled}, cause
	case err != nil && cause != nil:
		stopped, err = &runStopped{Status: Interrupted}, ctx.Err()
	default:
		err = x.masked(err)
		stopped = stopOf(err)
	}
	failed := x.recordStop(ctx, stopped)
	x.run.listSteps()
	if err != nil {
		return err
	}
	return failed
}

func (x *execution) closeBackend() {
	if x.backend != nil {
		if err := x.backend.Close(); err != nil {
			x.warn("some sandboxes may be left, until the run is resumed or removed: %v", err)
		}
	}
	x.watchers.Wait()
}

func (x *execution) recordStop(ctx context.Context, stopped *runStopped) (err error) {
	if stopped.Log, err = x.storeLateConnections(context.WithoutCancel(ctx)); err == nil {
		_, err = x.record(ctx, stopped)
	}
	return err
}

func (x *execution) masked(err error) error {
	if err == nil {
		return nil
	}
	return &maskedError{err, x.mask.String(err.Error())}
}

// maskedError has the identity of one error, and text that is safe to record.
type maskedError struct {
	cause error
	text  string
}

func (e *maskedError) Error() string { return e.text }
func (e *maskedError) Unwrap() error { return e.cause }
