package local

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/backends/internal/sandbox"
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
	if ids := currentIDs(); ids.single() {
		all = append(all, "sandboxes have no user but root, since "+ids.shortage())
	}
	_, unenforced := ownControllers().resources(&snapshot.Settings{MemoryBytes: 1, CPUs: 1, Pids: 1})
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
	if currentIDs().whole() && !ownControllers().freezer {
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
	lower := filepath.Join(scratch, "lower")
	if err := os.Mkdir(lower, 0o700); err != nil {
		return unavailable("%w", err)
	}
	return withOverlay(scratch, []string{lower}, func(*rootfs.Root) error { return nil })
}

// explainMount turns a failure to mount an overlay in dir into a cause and a fix.
func explainMount(dir string, err error) error {
	var st unix.Statfs_t
	_ = unix.Statfs(dir, &st) // without it, the general message below is given
	name := map[int64]string{
		unix.OVERLAYFS_SUPER_MAGIC: "overlayfs", unix.NFS_SUPER_MAGIC: "NFS", unix.FUSE_SUPER_MAGIC: "FUSE",
		unix.V9FS_MAGIC: "9p", unix.ECRYPTFS_SUPER_MAGIC: "eCryptfs", unix.CIFS_SUPER_MAGIC: "CIFS", unix.SMB2_SUPER_MAGIC: "SMB",
	}[st.Type]
	switch {
	case errors.Is(err, unix.ENODEV):
		return unavailable("this kernel has no overlayfs; run modprobe overlay, or use the Docker backend")
	case errors.Is(err, unix.ENOSPC):
		return unavailable("cannot mount an overlay in %s: %w", dir, err)
	case errors.Is(err, fs.ErrPermission):
		return unavailable("this process may not mount (%w); in a container, run it privileged, or use the Docker backend", err)
	case name != "":
		return unavailable("the state directory is on %s, which cannot hold a sandbox's files; set BELAY_HOME to a directory on ext4, XFS or btrfs", name)
	}
	return unavailable("cannot mount an overlay in %s (%w); set BELAY_HOME to a directory on ext4, XFS or btrfs", dir, err)
}
