package host

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/rootfs"
)

// What a sandbox's directory holds.
const (
	UpperDir  = "upper"
	workDir   = "work"
	MergedDir = "rootfs"
)

// maxLowers keeps the mount's options within the page that the kernel reads.
const maxLowers = 190

// WithOverlay mounts an overlay of lowers, oldest first, in dir, and calls fn.
//
// The mount is in a namespace that only fn's thread and the processes it starts
// are in. So it goes when they do, however they go, and nothing is ever unmounted.
//
// A volatile overlay syncs nothing, not even when it is unmounted.
func WithOverlay(dir string, lowers []string, volatile bool, fn func(merged *rootfs.Root) error) error {
	names := []string{UpperDir, workDir, MergedDir}
	if len(lowers) == 0 { // overlayfs needs one
		names, lowers = append(names, "empty"), []string{filepath.Join(dir, "empty")}
	}
	// What an earlier mount left there would keep a volatile one from being made again.
	if err := os.RemoveAll(filepath.Join(dir, workDir)); err != nil {
		return err
	}
	for _, name := range names {
		if err := os.Mkdir(filepath.Join(dir, name), 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	return OnDisposableThread(func() error {
		err := unix.Unshare(unix.CLONE_NEWNS)
		if err == nil {
			err = unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, "")
		}
		if err != nil {
			return explainMount(dir, err)
		}
		if err := mountOverlay(dir, lowers, volatile); err != nil {
			return err
		}
		merged, err := rootfs.Open(filepath.Join(dir, MergedDir))
		if err != nil {
			return err
		}
		defer merged.Close()
		return fn(merged)
	})
}

func mountOverlay(dir string, lowers []string, volatile bool) error {
	// Overlayfs takes the newest first, and each once. A repeated layer undoes its earlier self.
	dirs := []string{filepath.Join(dir, UpperDir), filepath.Join(dir, workDir)}
	for _, lower := range slices.Backward(lowers) {
		if !slices.Contains(dirs, lower) {
			dirs = append(dirs, lower)
		}
	}
	if n := len(dirs) - 2; n > maxLowers {
		return fault.Newf(container.ErrInvalid, "the image and the snapshot have %d layers, and at most %d can be stacked; squash the image", n, maxLowers)
	}
	// Descriptors make short names, with no character that the options would misread.
	for i, d := range dirs {
		open, err := rootfs.Open(d)
		if err != nil {
			return err
		}
		defer open.Close()
		dirs[i] = open.Path()
	}
	// With the first two off, the upper directory holds each changed file whole, under all of its names.
	options := "metacopy=off,index=off,upperdir=" + dirs[0] +
		",workdir=" + dirs[1] + ",lowerdir=" + strings.Join(dirs[2:], ":")
	if volatile {
		options += ",volatile"
	}
	if IDs().Whole() {
		options += ",redirect_dir=on" // or renaming a directory of a lower layer fails with EXDEV
	} else {
		options += ",userxattr,redirect_dir=nofollow" // the kernel takes no other with userxattr
	}
	if err := unix.Mount("overlay", filepath.Join(dir, MergedDir), "overlay", unix.MS_NODEV, options); err != nil {
		return explainMount(dir, err)
	}
	return nil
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

func unavailable(format string, args ...any) error {
	return fault.Newf(container.ErrUnavailable, format, args...)
}
