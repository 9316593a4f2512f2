package dockerbox

import (
	"context"
	"errors"
	"time"

	dockercontainer "github.com/docker/docker/api/types/container"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/procs"
)

// Container describes a container to drive.
type Container struct {
	ID string
	// SandboxID labels what is created for it.
	SandboxID string
	// HasInit is what Daemon.Install reported.
	HasInit      bool
	LimitsMemory bool
	// NoSidecar is set if PID 1's root is not the container's, or is out of another container's sight.
	NoSidecar bool
	// OwnKernel is set if its runtime may keep its processes out of the daemon's sight.
	OwnKernel bool
	// Tmpfs lists its tmpfs mounts, other than /dev.
	Tmpfs []string
}

// Machine implements sandbox.Machine, but for Files and Destroy.
type Machine struct {
	daemon *Daemon
	Container
	Access
	// shell is the path of sh, if plain commands need it and there is one.
	shell string
}

// Access is a way to reach into a container. A root is an absolute path in it,
// and exclusions are relative to that root.
type Access interface {
	HasFile(ctx context.Context, paths []string) (bool, error)
	CopyIn(ctx context.Context, owner fstree.Owner, entries fstree.Stream) error
	CopyOut(ctx context.Context, path string, sink fstree.Sink) error
	Give(ctx context.Context, gift fstree.Gift) error
	// Source lists all files below root.
	Source(root string, exclude fstree.Filter) fstree.Source
	// Apply makes a merged layer's changes below root. It may read layer twice.
	Apply(ctx context.Context, root string, layer fstree.Stream) error
	// Close drops connections. Containers go by their label.
	Close()

	kill(ctx context.Context, tag procs.Tag) error
	// processes lists the container's live processes, belay's own among them.
	processes(ctx context.Context) ([]procs.Process, error)
}

// Attach takes charge of a running container.
func (d *Daemon) Attach(ctx context.Context, c Container) (*Machine, error) {
	m := &Machine{daemon: d, Container: c}
	if c.HasInit && !c.NoSidecar && !d.Plain.Load() {
		s := &sidecar{daemon: d, target: c}
		err := s.with(ctx, nil)
		if err == nil {
			m.Access = s
			return m, nil
		}
		if s.Close(); ctx.Err() != nil || errors.Is(err, container.ErrUnavailable) {
			return nil, err
		}
		d.degrade("a helper container does not work on this daemon: " + err.Error())
	}
	m.Access = &archiveAPI{m}
	for _, candidate := range []string{"/bin/sh", "/busybox/sh"} {
		if found, err := m.HasFile(ctx, []string{candidate}); err != nil {
			return nil, err
		} else if found {
			m.shell = candidate
			break
		}
	}
	return m, nil
}

// HasSidecar reports whether files go through a sidecar, and not the slower archive API.
func (m *Machine) HasSidecar() bool {
	_, ok := m.Access.(*sidecar)
	return ok
}

// Freeze implements sandbox.Machine.
func (m *Machine) Freeze(ctx context.Context) (thaw func() error, err error) {
	// A request that is given up on may still take effect, so these never are.
	call := func(what string, request func(context.Context, string) error) error {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
		defer cancel()
		return m.daemon.Classify(what, request(ctx, m.ID))
	}
	cli := m.daemon.Client
	err = sandbox.PersistFreezing(func() error { return call("pause the container", cli.ContainerPause) })
	return func() error { return call("unpause the container", cli.ContainerUnpause) }, err
}

// confine returns the host configuration that every container of belay's own starts from.
func confine(capabilities []string) *dockercontainer.HostConfig {
	return &dockercontainer.HostConfig{
		AutoRemove: true, NetworkMode: "none", Init: new(false),
		CapDrop: []string{"ALL"}, CapAdd: capabilities, SecurityOpt: []string{"no-new-privileges"},
		LogConfig: dockercontainer.LogConfig{Type: "none"},
	}
}
