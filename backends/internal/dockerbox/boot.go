package dockerbox

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/docker/docker/api/types"
	dockercontainer "github.com/docker/docker/api/types/container"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/guest"
	"github.com/belay-run/belay/state"
)

// Resolver returns the images of sandboxes that are one container each.
func (d *Daemon) Resolver(blobs state.Blobs) sandbox.Resolver {
	return func(ctx context.Context, ref string, pull bool, progress func(done, total int64)) (*sandbox.Image, error) {
		img, err := d.Resolve(ctx, blobs, ref, pull, progress)
		if err != nil {
			return nil, err
		}
		boot := func(ctx context.Context, plan sandbox.Plan) (sandbox.Machine, error) {
			return d.boot(ctx, blobs, img.ID, &plan)
		}
		return &sandbox.Image{Ref: img.Ref, Config: img.Config, Boot: boot}, nil
	}
}

func (d *Daemon) boot(ctx context.Context, blobs state.Blobs, image string, plan *sandbox.Plan) (sandbox.Machine, error) {
	m := &single{daemon: d, sandboxID: plan.ID, exclude: sandbox.Excludes(&plan.Settings)}
	err := m.start(ctx, image, plan)
	if err == nil && len(plan.Layers) > 0 {
		if err = m.Apply(ctx, "/", sandbox.Merged(ctx, blobs, plan.Layers)); err != nil {
			err = fmt.Errorf("restore the files: %w", err)
		}
	}
	if err == nil {
		return m, nil
	}
	cleanup, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
	defer cancel()
	if failed := m.Destroy(cleanup); !errors.Is(failed, container.ErrUnavailable) {
		err = errors.Join(err, failed)
	}
	return nil, err
}

// single is a container whose PID 1 only keeps it alive. The image's entrypoint
// and healthcheck run as commands, so that files can be restored before they start.
type single struct {
	*Machine
	daemon    *Daemon
	sandboxID string
	exclude   fstree.Filter
	// lifeline is PID 1's input. When it ends, so does the container.
	lifeline *types.HijackedResponse
}

func (m *single) start(ctx context.Context, image string, plan *sandbox.Plan) error {
	d, s := m.daemon, &plan.Settings
	config := &dockercontainer.Config{
		Image: image, Entrypoint: []string{guest.Path, "hold"}, Cmd: []string{}, User: "0:0", WorkingDir: "/",
		Hostname: sandbox.Hostname, Labels: d.Labels(plan.ID), Volumes: map[string]struct{}{guest.Dir: {}},
		Healthcheck: &dockercontainer.HealthConfig{Test: []string{"NONE"}},
		OpenStdin:   true, StdinOnce: true, AttachStdin: true,
	}
	host := confine(sandbox.CapabilitiesOf(s))
	if s.Sudo {
		host.SecurityOpt = nil // which only forbids new privileges
	}
	host.ShmSize = s.ShmBytes
	host.Resources = dockercontainer.Resources{Memory: s.MemoryBytes, MemorySwap: s.MemoryBytes, PidsLimit: &s.Pids}
	if s.CPUs > 0 { // as a quota, since the daemon refuses more CPUs than it has
		host.CPUPeriod, host.CPUQuota = sandbox.CPUPeriod, int64(s.CPUs*sandbox.CPUPeriod)
	}
	host.Runtime = d.Runtime
	if s.Network == container.NetworkFull {
		host.NetworkMode = "bridge"
	} else {
		// Docker lists a container's name only beside an address on a network.
		host.ExtraHosts = []string{sandbox.Hostname + ":127.0.0.1"}
	}
	id, err := d.create(ctx, plan.Name, config, host)
	if err != nil {
		return err
	}
	hasInit, err := d.Install(ctx, id)
	if err != nil {
		return err
	}
	lifeline, err := d.Client.ContainerAttach(ctx, id, dockercontainer.AttachOptions{Stream: true, Stdin: true})
	if err == nil {
		m.lifeline = &lifeline
		err = d.Client.ContainerStart(ctx, id, dockercontainer.StartOptions{})
	}
	if err != nil {
		return d.Classify("start the container", err)
	}
	m.Machine, err = d.Attach(ctx, Container{
		ID: id, SandboxID: plan.ID, HasInit: hasInit, LimitsMemory: s.MemoryBytes > 0,
		NoSidecar: d.Runtime != "", OwnKernel: d.Runtime != "",
	})
	if err == nil && d.Runtime != "" {
		err = m.checkSharedFiles(ctx)
	}
	return err
}

func (m *single) Files() fstree.Source { return m.Source("/", m.exclude) }

func (m *single) Destroy(ctx context.Context) error {
	if m.Machine != nil {
		m.Close()
	}
	if m.lifeline != nil {
		defer m.lifeline.Close()
	}
	return m.daemon.removeContainers(ctx, SandboxLabel, m.sandboxID)
}
