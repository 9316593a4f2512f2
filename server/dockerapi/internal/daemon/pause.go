package daemon

import (
	"github.com/docker/docker/api/types/events"
)

// Pause freezes a container, or thaws it.
func (d *Daemon) Pause(ref string, paused bool) error {
	return d.operate(ref, func(c *box) error {
		switch {
		case paused && c.status.Paused:
			return conflict("container %s is already paused", c.ID)
		case paused:
			return c.usable()
		case !c.status.Paused:
			return conflict("container %s is not paused", c.ID)
		}
		return nil
	}, func(c *box) error { return d.setPaused(c, paused) })
}

// setPaused is called with the container's op held.
func (d *Daemon) setPaused(c *box, paused bool) error {
	if err := d.Runtime.Pause(d.life, c.ID, paused); err != nil {
		return explain(c, err)
	}
	d.update(c, func() {
		if c.status.Running {
			c.status.Paused = paused
			d.emit(c, map[bool]events.Action{true: events.ActionPause, false: events.ActionUnPause}[paused])
		}
	})
	return nil
}
