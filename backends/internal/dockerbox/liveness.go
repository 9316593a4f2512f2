package dockerbox

import (
	"context"
	"sync"
	"time"

	cerrdefs "github.com/containerd/errdefs"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fault"
)

// Alive reports whether a container is sure to have a process. Unlike
// inspecting it, which can lag behind its death, this asks the runtime.
func (d *Daemon) Alive(ctx context.Context, id string) bool {
	top, err := d.Client.ContainerTop(ctx, id, nil)
	return err == nil && len(top.Processes) > 0
}

// hasExited reports whether a container is known to have exited, even if it has been restarted since.
func (d *Daemon) hasExited(ctx context.Context, id string) bool {
	for range 50 { // for the daemon to notice
		alive := d.Alive(ctx, id)
		found, err := d.Client.ContainerInspect(ctx, id)
		switch {
		case err != nil:
			return cerrdefs.IsNotFound(err)
		case !found.State.Running, found.State.Restarting, found.RestartCount > 0:
			return true
		case alive:
			return false
		}
		time.Sleep(100 * time.Millisecond)
	}
	return false
}

// checkRunning tells a command that was killed from one that died with its container.
func (d *Daemon) checkRunning(ctx context.Context, id string) error {
	if d.Alive(ctx, id) {
		return nil
	}
	found, err := d.Client.ContainerInspect(ctx, id)
	if err == nil && !found.State.Running {
		err = fault.Newf(container.ErrUnavailable, "its container stopped")
	}
	return d.Classify("the sandbox was lost while a command ran", err)
}

// hangUpIfLost calls hangUp if an exec dies with its container before stop is called. When the two
// end together, the daemon may forget the exec without closing its stream, which then stays silent.
func (d *Daemon) hangUpIfLost(containerID, execID string, hangUp func()) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var watcher sync.WaitGroup
	watcher.Go(func() {
		// One more pause follows the loss, for the last output of a stream that does end.
		for lost := false; ctxio.Sleep(ctx, 2*time.Second) == nil; lost = d.isLost(ctx, containerID, execID) {
			if lost {
				hangUp()
				return
			}
		}
	})
	return func() { cancel(); watcher.Wait() }
}

func (d *Daemon) isLost(ctx context.Context, containerID, execID string) bool {
	if _, err := d.Client.ContainerExecInspect(ctx, execID); err != nil {
		return cerrdefs.IsNotFound(err) // as it is also if the container has restarted
	}
	found, err := d.Client.ContainerInspect(ctx, containerID)
	return err == nil && !found.State.Running
}
