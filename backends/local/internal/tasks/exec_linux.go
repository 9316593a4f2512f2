package tasks

import (
	"context"
	"errors"
	"sync"
	"syscall"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/lifecycle"
)

// Exec implements lifecycle.Streams.
func (r *Runtime) Exec(ctx context.Context, id, execID string, spec *lifecycle.Process, stdio lifecycle.Stdio) (lifecycle.Exit, error) {
	var emitting sync.Mutex
	emit := func(stream container.Stream, data []byte) {
		emitting.Lock()
		defer emitting.Unlock()
		stdio.Output(lifecycle.Chunk{Stream: stream, Data: data})
	}
	var t *task
	var p *process
	var oomKills uint64
	err := r.whileRunning(id, func(running *task) error {
		t, oomKills = running, running.oomKills()
		if _, status := t.slot.current(); status.Paused {
			return errors.New("the container is paused")
		}
		launch, err := launchOf(ctx, t.files, spec, &t.spec.Security)
		if err != nil {
			return err
		}
		return t.renames.Start(func() (err error) {
			p, err = start(t.container, spec, launch, emit)
			return err
		})
	})
	if err != nil {
		return lifecycle.Exit{}, err
	}
	t.mu.Lock()
	t.execs[execID] = p
	t.mu.Unlock()
	emitting.Lock()
	stdio.Started(p.pid)
	emitting.Unlock()
	if stdio.Stdin != nil {
		go p.feed(stdio.Stdin, true)
	}
	if spec.Timeout > 0 {
		// It leads a process group, whose number is not used again while any of that lives.
		defer time.AfterFunc(spec.Timeout, func() { _ = syscall.Kill(-p.pid, syscall.SIGKILL) }).Stop()
	}
	code, err := p.wait()
	exit := lifecycle.Exit{Code: code, OOMKilled: t.oomKills() > oomKills}
	p.drain()
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.execs, execID)
	return exit, err
}
