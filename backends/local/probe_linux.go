package local

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/opencontainers/cgroups"
	"github.com/opencontainers/cgroups/manager"
	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/backends/local/internal/reexec"
	"github.com/belay-run/belay/internal/rootfs"
)

// checkProgram covers what can be known without trying.
func checkProgram() error {
	switch {
	case !reexec.Enabled:
		return unavailable("the local backend needs a build with cgo; install a C compiler and build again with CGO_ENABLED=1")
	case os.Geteuid() != 0:
		return unavailable("the local backend needs root; run as root, or use the Docker backend")
	}
	return nil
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
	groups, err := manager.New(&cgroups.Cgroup{Path: cgroupName("probe-" + sandbox.NewID()), Resources: &cgroups.Resources{}})
	if err == nil {
		err = errors.Join(groups.Apply(-1), groups.Destroy())
	}
	if err != nil {
		return unavailable("cannot create a cgroup (%w); mount /sys/fs/cgroup writable, or use the Docker backend", err)
	}
	return nil
}

func probeOverlay(dir string) error {
	parent := filepath.Join(dir, sandboxesDir)
	if err := os.MkdirAll(parent, 0o700); err != nil {
		return unavailable("%w", err)
	}
	scratch, err := os.MkdirTemp(parent, ".probe-")
	if err != nil {
		return unavailable("%w", err)
	}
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
	case errors.Is(err, fs.ErrPermission):
		return unavailable("this process may not mount (%w); in a container, run it privileged, or use the Docker backend", err)
	case name != "":
		return unavailable("the state directory is on %s, which cannot hold a sandbox's files; set BELAY_HOME to a directory on ext4, XFS or btrfs", name)
	}
	return unavailable("cannot mount an overlay in %s (%w); set BELAY_HOME to a directory on ext4, XFS or btrfs", dir, err)
}
