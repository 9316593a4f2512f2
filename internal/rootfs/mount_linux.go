package rootfs

import (
	"io/fs"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/fstree"
)

// Bind mounts source, a path that the caller trusts, at p, which it makes if need
// be. The calling thread must have the root in a mount namespace of its own.
func (r *Root) Bind(source, p string, readOnly bool) error {
	info, err := os.Stat(source)
	if err != nil {
		return err
	}
	target, err := r.resolve(p, unix.O_PATH)
	if notThere(err) {
		point := fstree.Entry{Path: fstree.Rel(p), Meta: fstree.Meta{Kind: fstree.File, Mode: 0o755, ModTime: fstree.TimeOf(time.Now())}}
		if info.IsDir() {
			point.Kind = fstree.Dir
		}
		if err := r.CopyIn(fstree.Owner{}, func(sink fstree.Sink) error { return sink(point, strings.NewReader("")) }); err != nil {
			return err
		}
		target, err = r.resolve(p, unix.O_PATH)
	}
	if err != nil {
		return pathError("open", p, err)
	}
	defer closeFD(target)
	tree, err := unix.OpenTree(unix.AT_FDCWD, source, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_RECURSIVE)
	if err != nil {
		return pathError("mount", p, err)
	}
	defer closeFD(tree)
	if readOnly {
		err = unix.MountSetattr(tree, "", unix.AT_EMPTY_PATH|unix.AT_RECURSIVE, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY})
	}
	if err == nil {
		err = unix.MoveMount(tree, "", target, "", unix.MOVE_MOUNT_F_EMPTY_PATH|unix.MOVE_MOUNT_T_EMPTY_PATH)
	}
	return pathError("mount", p, err)
}

// Lstat describes what is at p, and follows no link there unless p ends in a slash.
func (r *Root) Lstat(p string) (fs.FileInfo, error) {
	fd, err := r.resolve(p, unix.O_PATH|unix.O_NOFOLLOW)
	if notThere(err) {
		err = unix.ENOENT
	}
	if err != nil {
		return nil, pathError("stat", p, err)
	}
	f := os.NewFile(uintptr(fd), p)
	defer f.Close()
	return f.Stat()
}
