package tasks

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/backends/local/internal/bridge"
	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/backends/local/internal/renames"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/guest"
	"github.com/belay-run/belay/internal/lifecycle"
	"github.com/belay-run/belay/internal/rootfs"
)

// task is one run of a container.
type task struct {
	*process
	slot      *slot
	spec      *lifecycle.Spec
	container host.Container
	renames   *renames.Helper
	// network is nil if the container shares another's.
	network *bridge.Host
	// files is what its processes see, and mountNamespace is how /proc tells them from others.
	files          *rootfs.Root
	mountNamespace string
	// release undoes, last first, what starting it did.
	release []func()

	mu     sync.Mutex
	execs  map[string]*process
	resume func() error // nil unless it is paused

	// outcome is set when ended is closed.
	ended   chan struct{}
	outcome lifecycle.Status
}

// Start implements lifecycle.Tasks.
func (r *Runtime) Start(ctx context.Context, spec *lifecycle.Spec) (lifecycle.Status, error) {
	s := r.slot(spec.ID)
	s.changing.Lock()
	defer s.changing.Unlock()
	running, before := s.current()
	if running != nil {
		return before, nil
	}
	t := &task{slot: s, spec: spec, execs: map[string]*process{}, ended: make(chan struct{})}
	status := lifecycle.Status{Running: true, Started: time.Now(), OutputEnd: before.OutputEnd}
	m, launch, err := r.prepare(ctx, t, &status, before.Lost)
	if err != nil {
		t.cleanUp()
		return before, err
	}
	started := make(chan error, 1)
	r.running.Go(func() {
		// The process dies with the thread that starts it, so that thread waits for it.
		err := host.InNamespace(m.namespace, unix.CLONE_NEWNS, func() error {
			t.renames = m.renames
			t.renames.Adopt()
			if err := r.launch(t, launch); err != nil {
				return err
			}
			status.Pid = t.pid
			s.record(t, status)
			started <- nil
			t.finish(status)
			return nil
		})
		if err != nil {
			t.cleanUp()
			started <- err
		}
		r.exited()
	})
	err = <-started // status has its Pid only after this
	return status, err
}

// prepare readies all but the process.
func (r *Runtime) prepare(ctx context.Context, t *task, status *lifecycle.Status, afterCrash bool) (m *mounted, launch *guest.Launch, err error) {
	spec := t.spec
	m, release, err := r.mount(ctx, &spec.Rootfs)
	if err != nil {
		return nil, nil, err
	}
	t.release = append(t.release, release)
	err = r.view(ctx, &spec.Rootfs, func(files *rootfs.Root) (err error) {
		if launch, err = launchOf(ctx, files, &spec.Process, &spec.Security); err != nil {
			return err
		}
		launch.Main, launch.Reaper = true, spec.Init
		return files.CopyIn(fstree.Owner{}, func(sink fstree.Sink) error {
			return sink(fstree.Entry{Path: fstree.Rel(spec.Process.Workdir), Meta: fstree.Meta{Kind: fstree.Dir, Mode: 0o755, ModTime: fstree.TimeOf(time.Now())}}, nil)
		})
	})
	if err != nil {
		return nil, nil, err
	}
	if spec.ShareNetwork == "" {
		if t.network, err = r.fabric.NewHost(spec.Nameservers); err != nil {
			return nil, nil, err
		}
		t.release = append(t.release, t.network.Close)
		if err := t.network.Connect(spec.Endpoints); err != nil {
			return nil, nil, err
		}
		status.Ports, err = t.network.Publish(spec.Ports)
		if err != nil {
			return nil, nil, err
		}
	}
	if err := t.writeEtc(spec.Endpoints); err != nil {
		return nil, nil, err
	}
	err = t.slot.output.begin(spec, afterCrash)
	t.release = append(t.release, t.slot.output.finish)
	return m, launch, err
}

// launch must run on a thread that sees the overlay.
func (r *Runtime) launch(t *task, launch *guest.Launch) error {
	oci, err := r.ociSpec(t)
	if err != nil {
		return err
	}
	rlimits, err := rlimitsOf(t.spec)
	if err != nil {
		return err
	}
	if err := os.RemoveAll(filepath.Join(t.slot.dir, host.StateDir)); err != nil {
		return err
	}
	if t.container, err = host.NewContainer(t.slot.dir, t.slot.id, oci, rlimits); err != nil {
		return err
	}
	if t.process, err = start(t.container, &t.spec.Process, launch, t.slot.output.append); err != nil {
		return err
	}
	// Both fail if it has exited already, and then neither is needed.
	t.files, _ = rootfs.Open(fmt.Sprintf("/proc/%d/root", t.pid))
	t.mountNamespace, _ = os.Readlink(fmt.Sprintf("/proc/%d/ns/mnt", t.pid))
	return nil
}

// record makes a status known. One that cannot be stored still holds for as long as this process lives.
func (s *slot) record(t *task, status lifecycle.Status) {
	if err := saveStatus(s.dir, status); err != nil {
		log.Printf("container %s: %v", s.id, err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.task, s.status = t, status
}

// finish waits for the main process, and releases all that it had.
func (t *task) finish(running lifecycle.Status) {
	code, err := t.wait()
	t.outcome = lifecycle.Status{Started: running.Started, Finished: time.Now(), Lost: err != nil, Exit: lifecycle.Exit{Code: code, OOMKilled: code != 0 && t.oomKills() > 0}}
	t.killRest()
	t.drain()
	t.slot.changing.Lock()
	t.cleanUp()
	t.outcome.OutputEnd = t.slot.output.length()
	t.slot.record(nil, t.outcome)
	t.slot.changing.Unlock()
	close(t.ended)
}

func (t *task) cleanUp() {
	if t.container.Container != nil {
		if err := t.container.Destroy(); err != nil {
			log.Printf("container %s: %v", t.slot.id, err)
		}
	}
	if t.files != nil {
		_ = t.files.Close()
	}
	for _, release := range slices.Backward(t.release) {
		release()
	}
}

func (t *task) oomKills() (n uint64) {
	if t.spec.Resources.MemoryBytes > 0 {
		n, _ = t.container.Cgroups.OOMKillCount() // a diagnosis, which an exit status stands without
	}
	return n
}

// Signal implements lifecycle.Tasks.
func (r *Runtime) Signal(_ context.Context, id string, signal syscall.Signal) error {
	t, err := r.task(id)
	if err != nil {
		return err
	}
	return t.signal(signal)
}

func (t *task) signal(signal syscall.Signal) error {
	if err := t.child.Signal(signal); errors.Is(err, os.ErrProcessDone) {
		return lifecycle.ErrNotRunning
	} else if err != nil || signal != syscall.SIGKILL {
		return err
	}
	return t.thaw() // a frozen process cannot die
}

// Connect implements lifecycle.Runtime.
func (r *Runtime) Connect(_ context.Context, id string, endpoints []lifecycle.Endpoint) error {
	return r.whileRunning(id, func(t *task) error {
		if t.network == nil {
			return errors.New("the container has no network namespace of its own")
		}
		if err := t.network.Connect(endpoints); err != nil {
			return err
		}
		return t.writeEtc(endpoints)
	})
}

// whileRunning calls fn, and keeps what the task has from being released meanwhile.
func (r *Runtime) whileRunning(id string, fn func(*task) error) error {
	s := r.slot(id)
	s.changing.RLock()
	defer s.changing.RUnlock()
	t, _ := s.current()
	if t == nil || t.files == nil {
		return lifecycle.ErrNotRunning
	}
	return fn(t)
}

// Input implements lifecycle.Streams.
func (r *Runtime) Input(_ context.Context, id string, input io.Reader) error {
	t, err := r.task(id)
	if err == nil {
		t.feed(input, t.spec.CloseStdin)
	}
	return err
}

// Resize implements lifecycle.Streams.
func (r *Runtime) Resize(_ context.Context, id, execID string, size container.TerminalSize) error {
	t, err := r.task(id)
	if err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if execID == "" {
		return t.resize(size)
	} else if p := t.execs[execID]; p != nil {
		return p.resize(size)
	}
	return lifecycle.ErrNotRunning
}
