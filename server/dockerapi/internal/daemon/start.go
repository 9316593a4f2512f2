package daemon

import (
	"context"
	"errors"
	"strconv"
	"time"

	cerrdefs "github.com/containerd/errdefs"
	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/events"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/lifecycle"
)

// A container that keeps exiting is restarted ever more slowly, until it has stayed up for a while.
const (
	firstBackoff = 100 * time.Millisecond
	maxBackoff   = time.Minute
	steadyAfter  = 10 * time.Second
)

// Start starts a container that is not running.
func (d *Daemon) Start(ref string) error {
	return d.operate(ref, func(c *box) error {
		switch {
		case c.status.Paused:
			return conflict("cannot start a paused container, try unpause instead")
		case c.active():
			return cerrdefs.ErrNotModified
		case c.spent || c.removing || c.Removal != nil:
			return conflict("container is marked for removal and cannot be started")
		}
		c.Restarts, c.backoff = 0, 0
		return nil
	}, d.launch)
}

// launch starts a container whose op is held.
func (d *Daemon) launch(c *box) error {
	d.mu.Lock()
	spec, err := d.plan(c)
	c.Failure, c.Stopped = nil, false
	d.mu.Unlock()
	if err == nil {
		err = d.save(c)
	}
	var status lifecycle.Status
	if err == nil {
		status, err = d.Runtime.Start(d.life, spec)
	}
	if err != nil {
		return d.failToStart(c, err)
	}
	d.update(c, func() {
		c.status, c.restarting = status, false
		c.starts++
		d.emitLeases(c, events.ActionConnect)
		d.emit(c, events.ActionStart)
		d.watch(c)
	})
	return nil
}

// codeOf gives a process that did not start the exit status that a shell would.
func codeOf(err error, otherwise int) int {
	switch {
	case errors.Is(err, lifecycle.ErrNoProgram):
		return 127
	case errors.Is(err, lifecycle.ErrNotRunnable):
		return 126
	}
	return otherwise
}

func (d *Daemon) failToStart(c *box, err error) error {
	if d.life.Err() != nil {
		return err // the runtime may well have started it, and the next daemon will see
	}
	failure := outcome{codeOf(err, 128), err.Error()}
	if failure.Code != 128 {
		err = invalid("unable to start container process: %v", err)
	}
	d.update(c, func() {
		c.Failure, c.Leases, c.restarting = &failure, nil, false
		c.starts++
		d.removeIfSpent(c)
	})
	return errors.Join(err, d.save(c))
}

// watch follows a running container until it exits. The caller holds mu.
func (d *Daemon) watch(c *box) {
	running, end := context.WithCancel(d.life)
	d.watchHealth(running, c)
	d.background.Go(func() {
		defer end()
		for running.Err() == nil {
			status, err := d.Runtime.Wait(running, c.ID)
			if err == nil {
				d.update(c, func() { end(); d.exited(c, status) })
			} else if running.Err() == nil {
				d.Log.Warn().Err(err).Str("container", c.ID).Msg("cannot wait for the container; trying again")
				_ = ctxio.Sleep(running, 200*time.Millisecond)
			}
		}
	})
}

// exited records an exit, and sets off what follows from it. The caller holds mu.
func (d *Daemon) exited(c *box, status lifecycle.Status) {
	c.status = status
	c.lastExit = c.outcome()
	c.exits++
	if c.health != nil {
		c.health.Status = container.Unhealthy
	}
	if status.OOMKilled {
		d.emit(c, events.ActionOOM)
	}
	d.emitLeases(c, events.ActionDisconnect)
	d.emit(c, events.ActionDie, "exitCode", strconv.Itoa(c.lastExit.Code))
	if c.Leases = nil; c.bouncing == 0 && !c.removing {
		d.restartIfDue(c)
		d.removeIfSpent(c)
	}
}

// restartIfDue applies the policy of a container that has exited. The caller holds mu.
func (d *Daemon) restartIfDue(c *box) {
	policy := c.Host.RestartPolicy
	mayRetry := policy.IsOnFailure() && c.outcome().Code != 0 && (policy.MaximumRetryCount == 0 || c.Restarts < policy.MaximumRetryCount)
	if c.restarting = !c.Stopped && (policy.IsAlways() || policy.IsUnlessStopped() || mayRetry); !c.restarting {
		return
	}
	if c.backoff = min(max(2*c.backoff, firstBackoff), maxBackoff); c.status.Finished.Sub(c.status.Started) >= steadyAfter {
		c.backoff = firstBackoff
	}
	pause, starts := c.backoff, c.starts
	d.background.Go(func() {
		if ctxio.Sleep(d.life, pause) != nil {
			return
		}
		err := d.operate(c.ID, func(c *box) error {
			if !c.restarting || c.starts != starts {
				return cerrdefs.ErrNotModified
			}
			c.Restarts++
			return nil
		}, d.launch)
		if err != nil && !cerrdefs.IsNotModified(err) && !cerrdefs.IsNotFound(err) {
			d.Log.Error().Err(err).Str("container", c.ID).Msg("cannot restart the container")
		}
	})
}

// reconcile learns what has become of each container while there was no daemon.
func (d *Daemon) reconcile(ctx context.Context) (err error) {
	for _, c := range d.boxes {
		if c.status, err = d.Runtime.Status(ctx, c.ID); err != nil {
			return err
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, c := range d.boxes {
		switch {
		case c.Removal != nil:
			d.background.Go(func() { d.removeUnasked(c, c.Removal.Volumes) })
		case c.status.Running:
			d.watch(c)
		case c.state() == container.StateExited || c.Failure != nil:
			// As in Docker, a stop holds "always" off only until the daemon is next started.
			c.Leases, c.Stopped = nil, c.Stopped && !c.Host.RestartPolicy.IsAlways()
			if c.state() == container.StateExited {
				d.restartIfDue(c)
			}
			d.removeIfSpent(c)
		default:
			c.Leases = nil
		}
	}
	return nil
}
