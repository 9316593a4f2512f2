package local

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/opencontainers/cgroups"
	_ "github.com/opencontainers/cgroups/devices" // lets cgroup managers apply device rules
	"github.com/opencontainers/cgroups/manager"
	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/opencontainers/runc/libcontainer/specconv"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/backends/local/internal/reexec"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/guest"
	"github.com/belay-run/belay/internal/rootfs"
	"github.com/belay-run/belay/internal/tail"
	"github.com/belay-run/belay/internal/tarstream"
	"github.com/belay-run/belay/state/snapshot"
)

// What the backend keeps below its directory.
const (
	sandboxesDir = "sandboxes"
	layersDir    = "cache/layers-v1"
	tagsDir      = "cache/tags-v1"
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
	caps.Users, caps.Limits = !currentIDs().single(), ownControllers().limitsAll()
}

func (b *Backend) setUp() error {
	b.initPath = sync.OnceValue(func() string {
		p, err := guest.Locate(runtime.GOARCH)
		if err != nil {
			b.warn(fmt.Sprintf("%v, so commands start slowly and without a seccomp filter; %s", err, guest.HowToInstall))
		}
		return p
	})
	// Package cgroups keeps the first handle that it opens on its file system. One
	// opened in a sandbox's mount namespace would be of no use once that is gone.
	_, _ = cgroups.ReadFile("/sys/fs/cgroup", "cgroup.procs")
	return checkProgram()
}

func (b *Backend) boot(ctx context.Context, plan *sandbox.Plan, image base) (_ sandbox.Machine, err error) {
	held, err := makeSandboxDir(b.dir, b.runID, plan.ID)
	if err != nil {
		return nil, err
	}
	m := &machine{
		dir: held.Name(), held: []io.Closer{held}, warn: b.warnOnce,
		exclude: sandbox.Excludes(&plan.Settings), limitsMemory: plan.Settings.MemoryBytes > 0,
		watcher: rootfs.Watcher{MinFiles: 1000}, // fewer are scanned in the time of a few syncs
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, m.Destroy(ctx))
		}
	}()
	layers, err := b.unpack(ctx, image.layers, plan.Layers)
	for _, layer := range layers {
		if layer.File != nil {
			m.held = append(m.held, layer)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("unpack a layer: %w", err)
	}
	// Overlayfs needs one lower directory, even for an image of no layers.
	lowers := []string{filepath.Join(m.dir, "empty")}
	for _, layer := range layers {
		lowers = append(lowers, layer.files())
	}
	if len(layers) > 0 {
		lowers = lowers[1:]
	} else if err := os.Mkdir(lowers[0], 0o755); err != nil {
		return nil, err
	}
	err = withOverlay(m.dir, lowers, func(merged *rootfs.Root) error {
		if err := furnish(merged, layers[len(image.layers):], plan.Settings.Network); err != nil {
			return fmt.Errorf("prepare the sandbox's files: %w", err)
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

// unpack makes sure that the image's layers and then the snapshot's are in the
// cache. Even with an error, it returns those that it has put to use.
func (b *Backend) unpack(ctx context.Context, imageLayers []cacheable, saved []snapshot.Layer) ([]unpacked, error) {
	wanted := slices.Clone(imageLayers)
	for _, layer := range saved {
		wanted = append(wanted, cacheable{"snapshot-" + layer.Digest.Encoded(), func(ctx context.Context) fstree.Stream {
			return tarstream.Open(func() (io.ReadCloser, error) { return layer.Open(ctx, b.blobs) }, tarstream.Layer)
		}})
	}
	cache, layers := layerCache(filepath.Join(b.dir, currentIDs().layersDir())), make([]unpacked, len(wanted))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(4)
	for i, layer := range wanted {
		group.Go(func() (err error) {
			layers[i], err = cache.get(ctx, layer.key, currentIDs().withKnownOwners(layer.entries(ctx), b.warnOnce))
			return err
		})
	}
	return layers, group.Wait()
}

// furnish does what stacking the layers leaves undone.
func furnish(merged *rootfs.Root, saved []unpacked, network container.NetworkMode) error {
	for _, layer := range saved {
		if err := layer.relink(merged); err != nil {
			return err
		}
	}
	err := merged.KeepingTime("etc", func() error {
		return merged.CopyIn(fstree.Owner{}, func(sink fstree.Sink) error {
			for name, text := range map[string]string{
				"etc/hostname":    sandbox.Hostname + "\n",
				"etc/hosts":       "127.0.0.1 localhost " + sandbox.Hostname + "\n::1 localhost\n",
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
	if err != nil {
		return err
	}
	// The root's own metadata comes from the upper directory alone.
	root := fstree.Meta{Kind: fstree.Dir, Mode: 0o755}
	if len(saved) > 0 {
		top, err := rootfs.Open(saved[len(saved)-1].files())
		if err != nil {
			return err
		}
		defer top.Close()
		if root, err = top.Meta(); err != nil {
			return err
		}
	}
	return merged.Apply(func(sink fstree.Sink) error { return sink(fstree.Entry{Path: ".", Meta: root}, nil) })
}

// startInit starts PID 1. It must run on the thread that sees the overlay.
func (m *machine) startInit(plan *sandbox.Plan, initPath string, binds []string) error {
	resources, unenforced := ownControllers().resources(&plan.Settings)
	for _, warning := range unenforced {
		m.warn(warning)
	}
	config, err := specconv.CreateLibcontainerConfig(&specconv.CreateOpts{
		Spec: ociSpec(filepath.Join(m.dir, mergedDir), initPath, binds, resources), CgroupName: cgroupName(plan.ID), RootlessCgroups: !currentIDs().whole(),
	})
	if err != nil {
		return err
	}
	var processes unix.Rlimit
	if !ownControllers().pids && unix.Getrlimit(unix.RLIMIT_NPROC, &processes) == nil {
		// This stops a fork bomb, though all sandboxes of this process count toward it together.
		most := min(processes.Max, uint64(max(sandbox.DefaultPids, plan.Settings.Pids)))
		config.Rlimits = []configs.Rlimit{{Type: unix.RLIMIT_NPROC, Soft: most, Hard: most}}
	}
	m.rlimits = config.Rlimits
	if m.cgroups, err = manager.New(config.Cgroups); err != nil {
		return err
	}
	if err := noteCgroups(m.dir, m.cgroups); err != nil {
		return err
	}
	if m.container, err = libcontainer.Create(m.dir, "state", config); err != nil {
		return err
	}

	var theirs *os.File
	if m.init, theirs, err = guest.NewInit(); err != nil {
		return err
	}
	defer theirs.Close()
	complaints := tail.New(2 << 10)
	pid1 := &libcontainer.Process{Init: true, Cwd: "/", Env: []string{"HOME=/"}, Stderr: complaints, ExtraFiles: []*os.File{theirs}}
	if m.served = initPath != ""; m.served {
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
	if err := m.attach(); err != nil {
		m.stop()
		return fmt.Errorf("%w%s", err, complaints.Quote("Its last output"))
	}
	return nil
}

// attach waits for PID 1, and opens the sandbox's files.
func (m *machine) attach() error {
	if m.served {
		filter, err := seccompFilter()
		if err != nil {
			return fmt.Errorf("compile the seccomp filter: %w", err)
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
	if m.root, err = rootfs.Open("/proc/" + strconv.Itoa(pid) + "/root"); err != nil {
		return err
	}
	if m.proc, err = m.root.Sub("/proc"); err != nil {
		return err
	}
	m.upper, err = rootfs.Open(filepath.Join(m.dir, upperDir))
	return err
}
