package local

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"

	"github.com/opencontainers/cgroups"
	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"

	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/backends/local/internal/renames"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/guest"
	"github.com/belay-run/belay/internal/procs"
	"github.com/belay-run/belay/internal/rootfs"
)

// machine implements sandbox.Machine.
type machine struct {
	dir string
	// held marks dir as in use.
	held         io.Closer
	layers       host.Stack
	warn         func(string)
	rlimits      []configs.Rlimit
	exclude      fstree.Filter
	limitsMemory bool

	container host.Container
	pid1      *libcontainer.Process
	init      *guest.Init
	// served is set if PID 1 is belay-init, and starts the commands.
	served bool

	// open is held for reading while the directories are in use, and for writing to close them.
	open   sync.RWMutex
	closed bool
	// root is the file system as commands see it, and upper is what they changed.
	root, proc, upper *rootfs.Root
	// merged is root without the mounts in it.
	merged  *rootfs.Root
	renames *renames.Helper
	// watcher is used by one snapshot at a time.
	watcher rootfs.Watcher

	// drains counts the goroutines that read what background processes write, or carry the network.
	drains     sync.WaitGroup
	disconnect context.CancelFunc
}

// using calls fn unless the machine has been destroyed, and holds that off meanwhile.
func (m *machine) using(fn func() error) error {
	m.open.RLock()
	defer m.open.RUnlock()
	if m.closed {
		return unavailable("%w", guest.ErrGone)
	}
	return fn()
}

func (m *machine) processes() procs.Table { return procs.Table(m.proc.Path()) }

func (m *machine) Processes(context.Context) (found []procs.Process, err error) {
	err = m.using(func() error {
		pids, err := m.processes().AllButInit()
		found = m.processes().Describe(pids)
		return err
	})
	return found, err
}

func (m *machine) HasFile(_ context.Context, paths []string) (found bool, err error) {
	err = m.using(func() error {
		found = slices.ContainsFunc(paths, m.root.IsFile)
		return nil
	})
	return found, err
}

func (m *machine) CopyIn(_ context.Context, owner fstree.Owner, entries fstree.Stream) error {
	if !host.IDs().Has(owner) {
		owner = fstree.Owner{} // as commands will run
	}
	return m.using(func() error { return m.root.CopyIn(owner, entries) })
}

func (m *machine) CopyOut(_ context.Context, p string, sink fstree.Sink) error {
	return m.using(func() error { return m.root.CopyOut(p)(sink) })
}

func (m *machine) Freeze(ctx context.Context) (thaw func() error, err error) {
	resume := func() error { return nil }
	err = m.using(func() error {
		switch {
		case m.processes().OnlyInit():
			return nil
		case host.OwnControllers().Freezer:
			resume, err = m.container.Freeze()
			return err
		}
		carryOn, err := m.processes().Stop(ctx, m.processes().AllButInit)
		if err != nil {
			carryOn()
		}
		resume = func() error { return m.using(func() error { carryOn(); return nil }) }
		return err
	})
	if err != nil {
		return resume, err
	}
	release := m.renames.Hold()
	return func() error {
		m.watcher.Wait()
		release()
		return resume()
	}, nil
}

func (m *machine) Files() fstree.Source { return upperFiles{m} }

// upperFiles lists the overlay's upper directory: all that differs from the layers below.
type upperFiles struct{ *machine }

func (u upperFiles) source() *rootfs.Source {
	return &rootfs.Source{Root: u.upper, Exclude: u.exclude, Overlay: host.IDs().Overlay(), Merged: u.merged}
}

func (u upperFiles) Scan(ctx context.Context, prev *fstree.Node) (tree *fstree.Node, err error) {
	err = u.using(func() error {
		src := u.source()
		// With no process left, not even one that is exiting, no file is open.
		if u.processes().OnlyInit() {
			if tree, err = u.watcher.Scan(ctx, *src, prev); prev == nil {
				u.watcher.Wait() // no thaw follows the first scan
			}
			return err
		}
		u.watcher.Stop()
		if src.Mapped, err = u.processes().Mapped(); err != nil {
			return err
		}
		tree, err = src.Scan(ctx, prev)
		return err
	})
	return tree, err
}

func (u upperFiles) Read(ctx context.Context, paths []string, fn func(int, io.Reader) error) error {
	return u.using(func() error { return u.source().Read(ctx, paths, fn) })
}

// stop ends PID 1, and with it every process of the sandbox.
func (m *machine) stop() {
	if m.pid1 == nil {
		return
	}
	_ = m.pid1.Signal(os.Kill)                     // it may be dead already
	_ = m.container.Cgroups.Freeze(cgroups.Thawed) // a frozen process cannot die
	_, _ = m.pid1.Wait()                           // reports the kill
	m.pid1 = nil
}

func (m *machine) Destroy(context.Context) error {
	m.stop()
	m.renames.Close()
	m.open.Lock()
	m.closed = true
	m.watcher.Stop()
	m.open.Unlock()
	if m.disconnect != nil {
		m.disconnect()
	}
	m.drains.Wait()

	defer m.held.Close()
	defer m.layers.Close()
	var errs []error
	if m.init != nil {
		errs = append(errs, m.init.Close())
	}
	for _, dir := range []*rootfs.Root{m.root, m.proc, m.upper, m.merged} {
		if dir != nil {
			errs = append(errs, dir.Close())
		}
	}
	if m.container.Container != nil {
		if err := m.container.Destroy(); err != nil {
			// The directory stays, so that Sweep can find the cgroups.
			return fmt.Errorf("remove the sandbox's cgroups: %w", err)
		}
	}
	return errors.Join(append(errs, os.RemoveAll(m.dir))...)
}
