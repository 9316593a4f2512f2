package dockerbox

import (
	"context"
	"errors"
	"slices"
	"time"

	cerrdefs "github.com/containerd/errdefs"
	dockercontainer "github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/filters"
	"github.com/docker/docker/api/types/network"
	"github.com/docker/docker/api/types/volume"
	"golang.org/x/sync/errgroup"
)

// removeContainers removes the containers that have a label, with their anonymous volumes.
func (d *Daemon) removeContainers(ctx context.Context, label, value string) error {
	found, err := d.Client.ContainerList(ctx, dockercontainer.ListOptions{All: true, Filters: filters.NewArgs(filters.Arg("label", label+"="+value))})
	if err != nil {
		return d.Classify("list containers", err)
	}
	var group errgroup.Group
	group.SetLimit(8)
	for _, c := range found {
		group.Go(func() error { return d.Remove(ctx, c.ID) })
	}
	return group.Wait()
}

// RemoveAll removes the containers, networks and volumes that have a label.
func (d *Daemon) RemoveAll(ctx context.Context, label, value string) error {
	if err := d.removeContainers(ctx, label, value); err != nil {
		return err
	}
	labelled := filters.NewArgs(filters.Arg("label", label+"="+value))
	networks, err := d.Client.NetworkList(ctx, network.ListOptions{Filters: labelled})
	volumes, failed := d.Client.VolumeList(ctx, volume.ListOptions{Filters: labelled})
	errs := []error{err, failed}
	for _, n := range networks {
		errs = append(errs, d.Client.NetworkRemove(ctx, n.ID))
	}
	for _, v := range volumes.Volumes {
		errs = append(errs, d.Client.VolumeRemove(ctx, v.Name, true))
	}
	return d.Classify("remove networks and volumes", errors.Join(slices.DeleteFunc(errs, cerrdefs.IsNotFound)...))
}

// Remove removes a container, if it exists, with its anonymous volumes.
func (d *Daemon) Remove(ctx context.Context, id string) error {
	remove := func() error {
		return d.Client.ContainerRemove(ctx, id, dockercontainer.RemoveOptions{Force: true, RemoveVolumes: true})
	}
	// A conflict is a removal in progress. That one may fail, so it is no use waiting for its end.
	err := remove()
	for deadline := time.Now().Add(2 * time.Minute); cerrdefs.IsConflict(err) && time.Now().Before(deadline); err = remove() {
		time.Sleep(20 * time.Millisecond)
	}
	if cerrdefs.IsNotFound(err) {
		return nil
	}
	return d.Classify("remove a container", err)
}
