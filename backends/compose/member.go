package compose

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	dockercontainer "github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/mount"
	"github.com/docker/docker/pkg/stdcopy"
	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/backends/internal/dockerbox"
	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/guest"
	"github.com/belay-run/belay/internal/tail"
	"github.com/belay-run/belay/state/snapshot"
)

// member is one of a lab's containers.
type member struct {
	*dockerbox.Machine
	lab *lab
	id  string
	// name is the service's, with a number for a further replica.
	name, service string
	box           *sandbox.Box
	mounts        []dockercontainer.MountPoint

	mu sync.Mutex
	// finished is set once its command has exited with 0.
	finished bool
}

// Files is not used: a lab's trees are not one to a container.
func (*member) Files() fstree.Source { return nil }

func (m *member) Destroy(ctx context.Context) error {
	m.Close()
	return m.lab.daemon.Remove(ctx, m.id)
}

func fileEntry(p string, mode uint32, owner fstree.Owner, content []byte) fstree.Stream {
	return func(sink fstree.Sink) error {
		meta := fstree.Meta{Kind: fstree.File, Mode: mode, Owner: owner, Size: int64(len(content))}
		return sink(fstree.Entry{Path: fstree.Rel(p), Meta: meta}, bytes.NewReader(content))
	}
}

// start brings the container up, as far as its gate.
func (m *member) start(ctx context.Context, files []injectedFile) error {
	d := m.lab.daemon
	if _, err := d.Install(ctx, m.id); err != nil {
		return err
	}
	if len(files) > 0 {
		err := d.Put(ctx, m.id, "/", false, func(sink fstree.Sink) error {
			for _, f := range files {
				if err := fileEntry(f.Path, f.Mode, fstree.Owner{UID: f.UID, GID: f.GID}, f.Content)(sink); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	ctx, cancel := seenThrough(ctx)
	defer cancel()
	return d.Classify("start its container", d.Client.ContainerStart(ctx, m.id, dockercontainer.StartOptions{}))
}

func (m *member) inspect(ctx context.Context) (dockercontainer.InspectResponse, error) {
	found, err := m.lab.daemon.Client.ContainerInspect(ctx, m.id)
	return found, m.lab.daemon.Classify("service "+m.name, err)
}

func (m *member) attach(ctx context.Context) error {
	found, err := m.inspect(ctx)
	if err != nil {
		return err
	}
	l, host := m.lab, found.HostConfig
	m.mounts = found.Mounts
	for target := range host.Tmpfs {
		m.mounts = append(m.mounts, dockercontainer.MountPoint{Type: mount.TypeTmpfs, Destination: target})
	}
	c := dockerbox.Container{
		ID: m.id, SandboxID: l.id, HasInit: true, LimitsMemory: host.Memory > 0,
		NoSidecar: host.PidMode != "" || l.project.Services[m.service].Runtime != "",
		OwnKernel: l.project.Services[m.service].Runtime != "",
	}
	for _, point := range m.mounts {
		if point.Type == mount.TypeTmpfs {
			c.Tmpfs = append(c.Tmpfs, point.Destination)
		}
	}
	if m.Machine, err = l.daemon.Attach(ctx, c); err != nil {
		return fmt.Errorf("service %s: %w%s", m.name, err, m.logs(ctx))
	}
	var asked snapshot.Settings
	if m.service == l.service {
		asked = l.manifest.Settings
	}
	m.box = sandbox.NewBox(m, sandbox.WithDefaults(asked, &v1.Config{Env: found.Config.Env, User: found.Config.User, WorkingDir: found.Config.WorkingDir}))

	for _, port := range slices.Sorted(maps.Keys(found.NetworkSettings.Ports)) {
		for _, binding := range found.NetworkSettings.Ports[port] {
			l.daemon.Warn(fmt.Sprintf("service %s: port %s is published at %s:%s, as a fixed host port would keep runs from working side by side",
				m.name, port, binding.HostIP, binding.HostPort))
		}
	}
	// One that shares another's network also shares its listener.
	if l.proxy == nil || host.NetworkMode.IsContainer() {
		return nil
	}
	return m.box.Serve(l.proxy)
}

// setGate opens the gate of a running container, or shuts that of a stopped one.
func (m *member) setGate(ctx context.Context, open bool) error {
	var content []byte
	if open {
		if content = []byte("open"); m.HasSidecar() {
			// A command that exits at once can take the helper with it before that has answered.
			if err := m.CopyIn(ctx, fstree.Owner{}, fileEntry(guest.GateFile, 0o644, fstree.Owner{}, content)); !errors.Is(err, container.ErrUnavailable) {
				return err
			}
		}
	}
	return m.lab.daemon.Put(ctx, m.id, guest.Dir, false, fileEntry(strings.TrimPrefix(guest.GateFile, guest.Dir), 0o644, fstree.Owner{}, content))
}

// ensureUp brings a container whose command has exited back up behind its gate,
// where its files can be read and commands can run.
func (m *member) ensureUp(ctx context.Context) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	found, err := m.awaitRestart(ctx)
	if err != nil || found.State.Running {
		return err
	}
	d := m.lab.daemon
	if m.finished = m.finished || found.State.ExitCode == 0; !m.finished {
		d.Warn(fmt.Sprintf("service %s has exited with status %d, and stays stopped until the lab is restored", m.name, found.State.ExitCode))
	}
	if err := m.setGate(ctx, false); err != nil {
		return err
	}
	return d.Classify("service "+m.name, d.Client.ContainerStart(ctx, m.id, dockercontainer.StartOptions{}))
}

// awaitRestart inspects the container. If its restart policy keeps it going
// round, it is stopped, so that the lab can be used and saved.
func (m *member) awaitRestart(ctx context.Context) (dockercontainer.InspectResponse, error) {
	for deadline := time.Now().Add(3 * time.Second); ; time.Sleep(50 * time.Millisecond) {
		found, err := m.inspect(ctx)
		if err != nil || !found.State.Restarting {
			return found, err
		}
		if time.Now().After(deadline) {
			if err := m.lab.daemon.Client.ContainerStop(ctx, m.id, dockercontainer.StopOptions{Timeout: new(0)}); err != nil {
				return found, m.lab.daemon.Classify("service "+m.name, err)
			}
		}
	}
}

// logs returns the end of the service's output, for an error.
func (m *member) logs(ctx context.Context) string {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	stream, err := m.lab.daemon.Client.ContainerLogs(ctx, m.id, dockercontainer.LogsOptions{ShowStdout: true, ShowStderr: true, Tail: "20"})
	if err != nil {
		return ""
	}
	defer stream.Close()
	last := tail.New(4 << 10)
	if m.lab.project.Services[m.service].Tty {
		_, _ = io.Copy(last, stream) // whatever could be read
	} else {
		_, _ = stdcopy.StdCopy(last, last, stream)
	}
	return last.Quote("Its last logs")
}
