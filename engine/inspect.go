package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/suggest"
	"github.com/belay-run/belay/state"
)

// Inspect returns a run as it is now, whichever process has it.
func (e *Engine) Inspect(ctx context.Context, id string) (*Run, error) {
	// Asked before and after, so that neither a stop nor a resume in between looks like a crash.
	held, _ := e.Store.RunHeld(ctx, id)
	run, _, err := e.read(ctx, id)
	if err != nil || held || run.Status != Running || run.onFleet() {
		return run, err
	}
	if held, err = e.Store.RunHeld(ctx, id); err == nil && !held {
		run.abandon()
		run.Status = Crashed
	}
	return run, err
}

func (e *Engine) read(ctx context.Context, id string) (*Run, []state.Record, error) {
	records, err := e.Store.ReadRun(ctx, id)
	if err != nil {
		return nil, nil, e.explain(ctx, id, err)
	}
	run, err := fold(id, records)
	return run, records, err
}

// readUpToDamage is read that makes do, after a warning, with the records that come before any damage.
func (e *Engine) readUpToDamage(ctx context.Context, id string) (*Run, []state.Record, error) {
	records, err := e.Store.ReadRun(ctx, id)
	if err != nil && (len(records) == 0 || !errors.Is(err, state.ErrDamaged)) {
		return nil, nil, e.explain(ctx, id, err)
	} else if err != nil {
		e.observe(Event{Kind: EventWarning, Run: id, Message: err.Error() + "; using the records before it"})
	}
	run, err := fold(id, records)
	return run, records, err
}

// List returns all runs, newest first. One that cannot be read has the status Unreadable.
func (e *Engine) List(ctx context.Context) ([]*Run, error) {
	ids, err := e.Store.Runs(ctx)
	if err != nil {
		return nil, err
	}
	runs := make([]*Run, len(ids))
	var group errgroup.Group
	group.SetLimit(16)
	for i, id := range ids {
		group.Go(func() error {
			switch run, err := e.Inspect(ctx, id); {
			case err == nil:
				runs[i] = run
			case errors.Is(err, container.ErrUnavailable), ctx.Err() != nil:
				return err
			case !errors.Is(err, state.ErrNoSuchRun): // else removed meanwhile
				runs[i] = &Run{ID: id, Status: Unreadable, Error: err.Error()}
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	runs = slices.DeleteFunc(runs, func(run *Run) bool { return run == nil })
	slices.SortStableFunc(runs, func(a, b *Run) int { return b.Started.Compare(a.Started) })
	return runs, nil
}

// explain adds the remedy to the store's errors about a run.
func (e *Engine) explain(ctx context.Context, id string, err error) error {
	switch {
	case errors.Is(err, state.ErrRunHeld):
		return fmt.Errorf("%w; follow it with belay logs -f %s, or stop it with belay cancel %[2]s", err, id)
	case errors.Is(err, state.ErrDamaged):
		return fmt.Errorf("%w; put back a good copy of the file, or see belay verify %s", err, id)
	case errors.Is(err, state.ErrNoSuchRun):
		if ids, _ := e.Store.Runs(ctx); len(ids) > 0 {
			return fmt.Errorf("%w; %s", err, suggest.Hint(id, ids))
		}
	}
	return err
}
