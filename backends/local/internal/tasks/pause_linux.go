package tasks

import (
	"context"
	"slices"
	"strconv"

	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/internal/lifecycle"
)

// Pause implements lifecycle.Tasks.
func (r *Runtime) Pause(ctx context.Context, id string, paused bool) error {
	s := r.slot(id)
	s.changing.Lock()
	defer s.changing.Unlock()
	t, status := s.current()
	switch {
	case t == nil:
		return lifecycle.ErrNotRunning
	case !paused:
		return t.thaw()
	case status.Paused:
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	var err error
	if host.OwnControllers().Freezer {
		t.resume, err = t.container.Freeze()
	} else {
		var carryOn func()
		carryOn, err = machineProcs.Stop(ctx, t.pids)
		t.resume = func() error { carryOn(); return nil }
	}
	// It may have exited, and be waiting to be cleaned up.
	if pids, _ := t.pids(); err == nil && !slices.Contains(pids, strconv.Itoa(t.pid)) {
		err = lifecycle.ErrNotRunning
	}
	if err != nil {
		_, t.resume = t.resume(), nil
	}
	s.setPaused(err == nil)
	return err
}

func (s *slot) setPaused(paused bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.status.Paused = paused
}

func (t *task) thaw() (err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.resume != nil {
		err, t.resume = t.resume(), nil
		t.slot.setPaused(false)
	}
	return err
}
