package local

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/backends/local/internal/reexec"
	"github.com/belay-run/belay/backends/local/internal/renames"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/guest"
	"github.com/belay-run/belay/internal/rootfs"
	"github.com/belay-run/belay/internal/tail"
)

type platform struct {
	// initPath returns where belay-init is, or else "" after one warning.
	initPath func() string
	warned   sync.Map
}

// warnOnce passes on a warning that it has not before.
func (b *Backend) warnOnce(message string) {
	if _, again := b.warned.LoadOrStore(message, true); !again {
		b.warn(message)
	}
}

func (*platform) capabilities(caps *container.Caps) {
	caps.Users, caps.Limits = !host.IDs().Single(), host.OwnControllers().LimitsAll()
	caps.Sudo = caps.Users
	caps.OwnWorkdir = caps.Users
	caps.Shm = true
	caps.Hostname = true
}

func (b *Backend) setUp() error {
	b.initPath = sync.OnceValue(func() string {
		p, err := guest.Locate(runtime.GOARCH)
		if err != nil {
			b.warn(fmt.Sprintf("%v, so commands start slowly and without a seccomp filter; %s", err, guest.HowToInstall))
		}
		return p
	})
	host.Prepare()
	return checkProgram()
}

func (b *Backend) boot(ctx context.Context, plan *sandbox.Plan, image base) (_ sandbox.Machine, err error) {
	held, err := makeSandboxDir(b.dir, b.runID, plan.ID)
	if err != nil {
		return nil, err
	}
	m := &machine{
		dir: held.Name(), held: held, warn: b.warnOnce,
		exclude: sandbox.Excludes(&plan.Settings), limitsMemory: plan.Settings.MemoryBytes > 0,
		watcher: rootfs.Watcher{MinFiles: 1000}, // fewer are scanned in the time of a few syncs
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, m.Destroy(ctx))
		}
	}()
	restore := b.restorationOf(ctx, plan.Layers)
	layers := slices.Concat(image.layers, restore.stacked)
	if m.layers, err = host.Unpack(ctx, b.dir, layers, b.warnOnce); err != nil {
		return nil, err
	}
	const volatile = true // snapshots are what lasts
	err = host.WithOverlay(m.dir, m.layers.Dirs(), volatile, func(merged *rootfs.Root) error {
		if err := restore.finish(merged, m.layers); err != nil {
			return fmt.Errorf("restore the files: %w", err)
		}
		if err := furnish(merged, plan.Settings.Network); err != nil {
			return fmt.Errorf("prepare the sandbox's files: %w", err)
		}
		if err := m.keepOverlay(merged); err != nil {
			return err
		}
		if err := m.startInit(plan, b.initPath(), image.binds); err != nil {
			return fmt.Errorf("start the sandbox: %w", err)
		}
		return nil
	})
	if err == nil && plan.Settings.Network == container.NetworkFull {
		err = m.connectToHost(ctx)
	}
	return m, err
}

// furnish writes the files that belong to the runtime.
func furnish(merged *rootfs.Root, network container.NetworkMode) error {
	return merged.KeepingTime("etc", func() error {
		return merged.CopyIn(fstree.Owner{}, func(sink fstree.Sink) error {
			for name, text := range map[string]string{
				"etc/hostname":    sandbox.Hostname + "\n",
				"etc/hosts":       "127.0.0.1 localhost\n::1 localhost\n127.0.0.1 " + sandbox.Hostname + "\n",
				"etc/resolv.conf": resolvConf(network),
			} {
				meta := fstree.Meta{Kind: fstree.File, Mode: 0o644, Size: int64(len(text))}
				if err := sink(fstree.Entry{Path: name, Meta: meta}, strings.NewReader(text)); err != nil {
					return err
				}
			}
			return nil
		})
	})
}

// keepOverlay readies what snapshots and renames need of the overlay. It must run on the thread that will start PID 1.
func (m *machine) keepOverlay(merged *rootfs.Root) (err error) {
	if m.merged, err = rootfs.Open(merged.Path()); err != nil {
		return err
	}
	if m.renames, err = renames.New(m.dir, merged, m.warn); err != nil {
		return err
	}
	m.renames.Adopt()
	return nil
}

// startInit starts PID 1. It must run on the thread that sees the overlay.
func (m *machine) startInit(plan *sandbox.Plan, initPath string, binds []string) error {
	resources, unenforced := host.OwnControllers().Resources(&plan.Settings)
	for _, warning := range unenforced {
		m.warn(warning)
	}
	mounts := []specs.Mount{{Type: "tmpfs", Source: "tmpfs", Destination: container.ScratchDir, Options: []string{"nodev", "nosuid", "mode=777", "size=64m"}}}
	if initPath != "" {
		mounts = append(mounts, host.ReadOnly(initPath, guest.Path))
	}
	for _, p := range binds {
		mounts = append(mounts, host.ReadOnly(p, p))
	}
	m.rlimits = host.ForkBombGuard(max(sandbox.DefaultPids, plan.Settings.Pids))
	spec := host.Spec(filepath.Join(m.dir, host.MergedDir), resources, mounts)
	m.served = initPath != ""
	host.Customize(spec, &plan.Settings, m.served)
	if plan.Settings.Sudo && host.IDs().Single() {
		m.warn("the program sudo cannot work in the sandbox, since " + host.IDs().Shortage())
	}
	if !m.served {
		spec.Process.OOMScoreAdj = new(1000) // for commands; see spareInit
	}
	var err error
	if m.container, err = host.NewContainer(m.dir, plan.ID, spec, m.rlimits); err != nil {
		return err
	}

	var theirs *os.File
	if m.init, theirs, err = guest.NewInit(); err != nil {
		return err
	}
	defer theirs.Close()
	complaints := tail.New(2 << 10)
	pid1 := &libcontainer.Process{Init: true, Cwd: "/", Env: []string{"HOME=/"}, Stderr: complaints, ExtraFiles: []*os.File{theirs}}
	if m.served {
		pid1.Args = []string{guest.Path, "serve"}
		err = m.container.Run(pid1)
	} else {
		// Started and never told to go on, libcontainer's own init stays as PID 1.
		pid1.Args, pid1.ExtraFiles = []string{"/proc/self/exe"}, reexec.Holding(theirs)
		err = m.container.Start(pid1)
	}
	if err != nil {
		return err
	}
	_ = theirs.Close()
	m.pid1 = pid1
	if err := m.attach(sandbox.CapabilitiesOf(&plan.Settings)); err != nil {
		m.stop()
		return fmt.Errorf("%w%s", err, complaints.Quote("Its last output"))
	}
	return nil
}

// attach waits for PID 1, and opens the sandbox's files.
func (m *machine) attach(capabilities []string) error {
	if m.served {
		filter, err := host.SeccompFilter(capabilities)
		if err != nil {
			return err
		}
		if err := m.init.Greet(filter); err != nil {
			return err
		}
	}
	// The process is a child that has not been waited for, so its number is still its own.
	pid, err := m.pid1.Pid()
	if err != nil {
		return err
	}
	if !m.served {
		spareInit(pid)
	}
	if m.root, err = rootfs.Open("/proc/" + strconv.Itoa(pid) + "/root"); err != nil {
		return err
	}
	if m.proc, err = m.root.Sub("/proc"); err != nil {
		return err
	}
	m.upper, err = rootfs.Open(filepath.Join(m.dir, host.UpperDir))
	return err
}

// spareInit has the kernel kill commands before PID 1 when memory runs out, as belay-init does for itself.
// A copy of this program is large enough to be picked first, and would take the sandbox with it.
func spareInit(pid int) {
	if own, err := os.ReadFile("/proc/self/oom_score_adj"); err == nil {
		_ = os.WriteFile("/proc/"+strconv.Itoa(pid)+"/oom_score_adj", own, 0) // failing that, the kernel picks by size
	}
}
