package daemon

import (
	"cmp"
	"context"
	"errors"
	"strconv"
	"syscall"
	"time"

	cerrdefs "github.com/containerd/errdefs"
	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/events"
	"github.com/moby/sys/signal"

	"github.com/belay-run/belay/internal/lifecycle"
)

const defaultStopSeconds = 10

// signalOr parses a signal's name or number.
func signalOr(name, otherwise string) (syscall.Signal, error) {
	s, err := signal.ParseSignal(cmp.Or(name, otherwise))
	if err != nil || s < 1 || s > 64 {
		return 0, invalid("invalid signal: %s", cmp.Or(name, otherwise))
	}
	return s, nil
}

// Stop signals a container, and kills it if it has not exited in time. It does so even if ctx ends.
func (d *Daemon) Stop(ctx context.Context, ref string, opts container.StopOptions) error {
	c, err := d.find(ref, nil)
	if err != nil {
		return err
	}
	return d.detached(ctx, func() error { return d.stop(c, opts) })
}

// detached waits for do only until ctx ends.
func (d *Daemon) detached(ctx context.Context, do func() error) error {
	result := make(chan error, 1)
	d.background.Go(func() { result <- do() })
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (d *Daemon) stop(c *box, opts container.StopOptions) error {
	first, err := signalOr(opts.Signal, cmp.Or(c.Config.StopSignal, "TERM"))
	if err != nil {
		return err
	}
	patience, cancel := d.life, func() {}
	if seconds := *cmp.Or(opts.Timeout, c.Config.StopTimeout, new(defaultStopSeconds)); seconds >= 0 {
		patience, cancel = context.WithTimeout(d.life, time.Duration(min(seconds, 1<<31-1))*time.Second)
	}
	defer cancel()
	gone, err := d.end(c, first)
	if cerrdefs.IsConflict(err) {
		return cerrdefs.ErrNotModified
	}
	if err == nil && d.await(patience, c, gone) != nil {
		if err = d.signal(c, syscall.SIGKILL); err == nil {
			err = d.await(d.life, c, gone)
		}
	}
	if err == nil {
		d.update(c, func() { d.emit(c, events.ActionStop) })
	}
	return err
}

// end sends a signal after which the container is not to be restarted. gone is for await.
func (d *Daemon) end(c *box, s syscall.Signal) (gone func() bool, err error) {
	var running, paused bool
	var exits int
	err = d.operate(c.ID, func(c *box) error {
		if !c.active() {
			return errNotRunning(c)
		}
		c.Stopped, c.restarting = true, false
		running, paused, exits = c.status.Running, c.status.Paused, c.exits
		c.announce()
		return nil
	}, func(c *box) (err error) {
		if !c.Host.RestartPolicy.IsNone() {
			if err := d.save(c); err != nil { // a full disk must not keep a container running
				d.Log.Error().Err(err).Str("container", c.ID).Msg("cannot record that the container was stopped")
			}
		}
		if running {
			err = d.signal(c, s)
		}
		if paused && err == nil && s != syscall.SIGKILL {
			if err = d.setPaused(c, false); cerrdefs.IsConflict(err) {
				err = nil
			}
		}
		return err
	})
	return func() bool { return !running || c.exits > exits }, err
}

// signal is content with a container that has just exited.
func (d *Daemon) signal(c *box, s syscall.Signal) error {
	d.update(c, func() { d.emit(c, events.ActionKill, "signal", strconv.Itoa(int(s))) })
	if err := d.Runtime.Signal(d.life, c.ID, s); !errors.Is(err, lifecycle.ErrNotRunning) {
		return err
	}
	return nil
}

// Kill sends a signal, by default KILL, after which it waits for the exit.
func (d *Daemon) Kill(ctx context.Context, ref, name string) error {
	s, err := signalOr(name, "KILL")
	if err != nil {
		return err
	}
	c, err := d.find(ref, func(c *box) error {
		if !c.active() {
			return errNotRunning(c)
		}
		return nil
	})
	if err != nil {
		return err
	}
	if stopping, _ := signalOr(c.Config.StopSignal, "TERM"); s != syscall.SIGKILL && s != stopping {
		return d.signal(c, s)
	}
	gone, err := d.end(c, s)
	if err != nil || s != syscall.SIGKILL {
		return err
	}
	return d.await(ctx, c, gone)
}

// Restart stops a container, if it is running, and starts it.
func (d *Daemon) Restart(ctx context.Context, ref string, opts container.StopOptions) error {
	c, err := d.find(ref, func(c *box) error { c.bouncing++; return nil })
	if err != nil {
		return err
	}
	return d.detached(ctx, func() error {
		err := d.stop(c, opts)
		d.update(c, func() { c.bouncing-- })
		if err == nil || cerrdefs.IsNotModified(err) {
			err = d.Start(c.ID)
		}
		if err != nil && !cerrdefs.IsNotModified(err) {
			return err
		}
		d.update(c, func() { d.emit(c, events.ActionRestart) })
		return nil
	})
}

// explain gives its class to an error of the runtime's.
func explain(c *box, err error) error {
	if errors.Is(err, lifecycle.ErrNotRunning) {
		return errNotRunning(c)
	}
	return err
}
