package local

import (
	"errors"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/backends/local/internal/reexec"
	"github.com/belay-run/belay/backends/local/internal/rootless"
	"github.com/belay-run/belay/internal/dirlock"
	"github.com/belay-run/belay/internal/rootfs"
	"github.com/belay-run/belay/state/snapshot"
)

// checkProgram covers what can be known without trying.
func checkProgram() error {
	switch {
	case !reexec.Enabled:
		return unavailable("the local backend needs a build with cgo; install a C compiler and build again with CGO_ENABLED=1")
	case os.Geteuid() != 0:
		if err := rootless.Check(); err != nil {
			return unavailable("%w, or use the Docker backend", err)
		}
		return unavailable("this process is root of no user namespace; call local.Unshare at the start of main")
	}
	return nil
}

func unshare() error {
	if !reexec.Enabled {
		return checkProgram()
	}
	if err := rootless.Enter(); err != nil {
		return unavailable("%w, or use the Docker backend", err)
	}
	return nil
}

func shortfalls() (all []string) {
	if ids := host.IDs(); ids.Single() {
		all = append(all, "sandboxes have no user but root, since "+ids.Shortage())
	}
	_, unenforced := host.OwnControllers().Resources(&snapshot.Settings{MemoryBytes: 1, CPUs: 1, Pids: 1})
	return append(all, unenforced...)
}

func probe(dir string) error {
	if err := checkProgram(); err != nil {
		return err
	}
	if err := unix.MountSetattr(-1, "", 0, &unix.MountAttr{}); errors.Is(err, unix.ENOSYS) {
		return unavailable("the local backend needs Linux 5.12 or later; upgrade the kernel, or use the Docker backend")
	}
	if err := probeOverlay(dir); err != nil {
		return err
	}
	if host.IDs().Whole() && !host.OwnControllers().Freezer {
		return unavailable("cannot create a cgroup; mount /sys/fs/cgroup writable, or use the Docker backend")
	}
	return nil
}

func probeOverlay(dir string) error {
	const label = ".probe" // which no run can have
	_ = dirlock.Leftovers(filepath.Join(dir, sandboxesDir), func(p string) error {
		if strings.HasPrefix(filepath.Base(p), label) {
			return os.RemoveAll(p)
		}
		return nil
	})
	held, err := makeSandboxDir(dir, label, sandbox.NewID())
	if err != nil {
		return unavailable("%w", err)
	}
	defer held.Close()
	scratch := held.Name()
	defer os.RemoveAll(scratch)
	return host.WithOverlay(scratch, nil, true, func(*rootfs.Root) error { return nil })
}
