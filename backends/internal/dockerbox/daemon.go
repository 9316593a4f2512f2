package dockerbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"
	"sync"
	"sync/atomic"
	"time"

	cerrdefs "github.com/containerd/errdefs"
	dockercontainer "github.com/docker/docker/api/types/container"
	"github.com/docker/docker/client"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/guest"
)

// The labels on all that belay creates.
const (
	RunLabel     = "run.belay.run"
	SandboxLabel = "run.belay.sandbox"
)

// Daemon is a Docker daemon, as one run uses it.
type Daemon struct {
	Client *client.Client
	RunID  string
	Warn   func(string)
	// Runtime, if set, is the daemon's name for what runs sandboxes.
	Runtime string
	// Plain is set if belay-init is not to be used, or turned out not to work.
	Plain atomic.Bool

	mu       sync.Mutex
	arch     string
	initPath string
	profile  string

	sidecarMu      sync.Mutex
	sidecarImageID string
}

// Caps reports what sandboxes will be able to do, taking the daemon to be on
// assumedArch if it has not been contacted.
func (d *Daemon) Caps(assumedArch string) container.Caps {
	d.mu.Lock()
	defer d.mu.Unlock()
	_, err := guest.Locate(cmp.Or(d.arch, assumedArch))
	hasSidecar := err == nil && !d.Plain.Load() && d.Runtime == ""
	return container.Caps{
		Snapshot: container.SnapshotFSCoW, RuntimeImage: true, Shell: true, Users: true, Limits: true,
		Sudo: true, Shm: true, OwnWorkdir: true, Hostname: true,
		Xattrs: hasSidecar, SparseFiles: hasSidecar, SubsecondTimes: hasSidecar,
	}
}

// Arch returns the architecture of the daemon's machine. The first call that
// reaches the daemon also looks for belay-init, and chooses a seccomp profile.
func (d *Daemon) Arch(ctx context.Context) (string, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.arch != "" {
		return d.arch, nil
	}
	version, err := d.Client.ServerVersion(ctx)
	switch {
	case err != nil && ctx.Err() == nil:
		return "", d.unreachable(err)
	case err != nil:
		return "", ctx.Err()
	case version.Os != "linux":
		return "", fault.Newf(container.ErrUnavailable, "the Docker daemon runs %s containers; switch it to Linux containers", version.Os)
	}
	if d.profile, err = d.stricterProfile(ctx, &version); err != nil {
		return "", err
	}
	d.arch = version.Arch
	if !d.Plain.Load() {
		if d.initPath, err = guest.Locate(d.arch); err != nil {
			d.degrade(fmt.Sprintf("%v; %s", err, guest.HowToInstall))
		}
	}
	return d.arch, nil
}

// HasInit reports whether Arch found belay-init.
func (d *Daemon) HasInit() bool { return d.initPath != "" }

func (d *Daemon) degrade(cause string) {
	if !d.Plain.Swap(true) {
		d.Warn("each snapshot will read all of the sandbox's files through Docker's API, and keep less metadata: " + cause)
	}
}

func (d *Daemon) unreachable(err error) error {
	return fault.Newf(container.ErrUnavailable, "cannot reach the Docker daemon at %s; start it, or set DOCKER_HOST or a Docker context (%w)", d.Client.DaemonHost(), err)
}

// Classify gives an error from the daemon its class.
func (d *Daemon) Classify(what string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		return err
	case client.IsErrConnectionFailed(err):
		return d.unreachable(err)
	case cerrdefs.IsInvalidArgument(err):
		return fault.Newf(container.ErrInvalid, "%s: %w", what, err)
	case cerrdefs.IsNotFound(err), cerrdefs.IsConflict(err), cerrdefs.IsUnavailable(err), errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		// The container is gone or stopped, or the daemon went away mid-request.
		return fault.Newf(container.ErrUnavailable, "%s: %s", what, err.Error())
	}
	return fmt.Errorf("%s: %w", what, err)
}

// Labels returns the labels for something that belongs to a sandbox.
func (d *Daemon) Labels(sandboxID string) map[string]string {
	return map[string]string{RunLabel: d.RunID, SandboxLabel: sandboxID}
}

var notInNames = regexp.MustCompile(`[^A-Za-z0-9_.-]+`)

// create creates a container, named after the run and its role.
func (d *Daemon) create(ctx context.Context, role string, config *dockercontainer.Config, host *dockercontainer.HostConfig) (string, error) {
	// Were the request given up on, the container could appear after the clean-up.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Minute)
	defer cancel()
	name := fmt.Sprintf("belay-%s-%.40s-%s", d.RunID, notInNames.ReplaceAllString(role, "_"), sandbox.NewID())
	created, err := d.Filtered().ContainerCreate(ctx, config, host, nil, nil, name)
	for _, warning := range created.Warnings {
		d.Warn("Docker: " + warning)
	}
	return created.ID, d.Classify("create a container", err)
}
