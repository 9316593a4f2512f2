package local

import (
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/rootfs"
)

// What a sandbox's directory holds.
const (
	upperDir  = "upper"
	workDir   = "work"
	mergedDir = "rootfs"
)

// maxLowers keeps the mount's options within the page that the kernel reads.
const maxLowers = 190

// withOverlay mounts an overlay of lowers, oldest first, in dir, and calls fn.
//
// The mount is in a namespace that only fn's thread and the processes it starts
// are in. So it goes when they do, however they go, and nothing is ever unmounted.
func withOverlay(dir string, lowers []string, fn func(merged *rootfs.Root) error) error {
	for _, name := range []string{upperDir, workDir, mergedDir} {
		if err := os.Mkdir(filepath.Join(dir, name), 0o700); err != nil {
			return err
		}
	}
	return onDisposableThread(func() error {
		err := unix.Unshare(unix.CLONE_NEWNS)
		if err == nil {
			err = unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, "")
		}
		if err != nil {
			return explainMount(dir, err)
		}
		if err := mountOverlay(dir, lowers); err != nil {
			return err
		}
		merged, err := rootfs.Open(filepath.Join(dir, mergedDir))
		if err != nil {
			return err
		}
		defer merged.Close()
		return fn(merged)
	})
}

func mountOverlay(dir string, lowers []string) error {
	// Overlayfs takes the newest first, and each once. A repeated layer undoes its earlier self.
	dirs := []string{filepath.Join(dir, upperDir), filepath.Join(dir, workDir)}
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
	// With the first three off, the upper directory holds every change whole. It is
	// volatile since snapshots are what lasts; else unmounting would sync the disk.
	options := "redirect_dir=nofollow,metacopy=off,index=off,volatile,upperdir=" + dirs[0] +
		",workdir=" + dirs[1] + ",lowerdir=" + strings.Join(dirs[2:], ":")
	if !currentIDs().whole() {
		options += ",userxattr"
	}
	if err := unix.Mount("overlay", filepath.Join(dir, mergedDir), "overlay", unix.MS_NODEV, options); err != nil {
		return explainMount(dir, err)
	}
	return nil
}

// onDisposableThread runs fn on a thread that ends with it.
func onDisposableThread(fn func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			done <- fn()
			return
		}
		// The main thread cannot end. Sitting on it makes the next try land elsewhere.
		defer runtime.UnlockOSThread()
		done <- onDisposableThread(fn)
	}()
	return <-done
}
