package daemon

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	cerrdefs "github.com/containerd/errdefs"
	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/events"
)

// Remove deletes a container. It does so even if ctx ends.
func (d *Daemon) Remove(ctx context.Context, ref string, opts container.RemoveOptions) error {
	return d.detached(ctx, func() error { return d.remove(ref, opts) })
}

func (d *Daemon) remove(ref string, opts container.RemoveOptions) error {
	var c *box
	err := d.operate(ref, func(found *box) error {
		switch c = found; {
		case c.removing:
			return conflict("removal of container %s is already in progress", ref)
		case c.active() && !opts.Force:
			return conflict("cannot remove container %q: container is %s: stop the container before removing or force remove", "/"+c.Name, c.state())
		}
		c.removing, opts.RemoveVolumes = true, opts.RemoveVolumes || c.Host.AutoRemove
		return nil
	}, func(*box) error { return nil })
	if err != nil {
		return err
	}
	gone, err := d.end(c, syscall.SIGKILL)
	if err == nil {
		err = d.await(d.life, c, gone)
	}
	if err == nil || cerrdefs.IsConflict(err) {
		c.op.Lock()
		defer c.op.Unlock()
		d.update(c, func() { c.Removal = &removal{Volumes: opts.RemoveVolumes} })
		// Removing containers is how a full disk is mended, so this may fail.
		if err := d.save(c); err != nil {
			d.Log.Warn().Err(err).Str("container", c.ID).Msg("cannot record the removal before it begins")
		}
		err = d.erase(c)
	}
	if err != nil {
		d.update(c, func() { c.removing = false })
		return fmt.Errorf("remove container %s: %w", ref, err)
	}
	return nil
}

// erase deletes all there is of a container that is not running, whose op is held.
func (d *Daemon) erase(c *box) error {
	if err := d.Runtime.Remove(d.life, c.ID); err != nil {
		return err
	}
	defer d.emptyTrash()
	c.saving.Lock()
	defer c.saving.Unlock()
	var anonymous []*volumeRecord
	if err := d.records.remove(containerKind, c.ID); err != nil {
		return err
	}
	var err error
	d.update(c, func() {
		delete(d.boxes, c.ID)
		delete(d.names, c.Name)
		for id, e := range d.execs {
			if e.box == c {
				delete(d.execs, id)
			}
		}
		for _, m := range c.Mounts {
			if v := d.volumes[m.Name]; v != nil && v.Anonymous && c.Removal != nil && c.Removal.Volumes {
				anonymous = append(anonymous, v)
			}
		}
		err = errors.Join(d.dropUnused(anonymous), d.forgetRemovedImage(c.ImageID))
		if c.removed = true; c.Removal != nil {
			d.emit(c, events.ActionDestroy)
		}
	})
	return err
}

// removeIfSpent has a container that is not running remove itself, if it is to,
// once all its output has been passed on. The caller holds mu.
func (d *Daemon) removeIfSpent(c *box) {
	if c.spent = c.Host.AutoRemove; c.spent {
		d.background.Go(func() {
			if d.await(d.life, c, func() bool { return c.readers == 0 }) == nil {
				d.removeUnasked(c, true)
			}
		})
	}
}

func (d *Daemon) removeUnasked(c *box, volumes bool) {
	err := d.remove(c.ID, container.RemoveOptions{Force: true, RemoveVolumes: volumes})
	if err != nil && !cerrdefs.IsNotFound(err) && !cerrdefs.IsConflict(err) {
		d.Log.Error().Err(err).Str("container", c.ID).Msg("cannot remove the container")
	}
}
