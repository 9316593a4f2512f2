package rootfs

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/fstree"
)

// ErrMountPoint means that a directory cannot be lifted, because something is mounted on it or below it.
var ErrMountPoint = errors.New("it holds a mount point")

// Lift replaces the directory at p, in an overlay, with an equal one that is
// wholly in the upper directory. Unless it may record a redirect, overlayfs
// renames no other.
//
// The files in it stay the files that they were, for those who have them open.
// The directories do not.
func (r *Root) Lift(p string) error {
	tree := survey{links: map[fstree.Inode][]string{}}
	c := cursor{root: r}
	defer c.close()
	parent, name, err := c.parent(p)
	if err != nil {
		return err
	}
	if err := tree.visit(parent, name, p, 0); err != nil {
		return err
	}
	// Copying takes the time and the disk space, so it is done before anything moves.
	for _, names := range tree.links {
		if err := r.linkInUpper(names); err != nil {
			return err
		}
	}
	for _, file := range tree.files {
		dir, name, err := c.parent(file)
		if err == nil {
			err = copyUp(dir, name)
		}
		if err != nil && !notThere(err) {
			return pathError("copy", file, err)
		}
	}
	return r.rebuild(p)
}

// survey lists what is in a directory that is to be lifted.
type survey struct {
	files []string
	// links has the names of each file that has several.
	links map[fstree.Inode][]string
}

func (s *survey) visit(dir int, name, p string, depth int) error {
	var st unix.Statx_t
	err := unix.Statx(dir, name, unix.AT_SYMLINK_NOFOLLOW|unix.AT_NO_AUTOMOUNT, unix.STATX_BASIC_STATS, &st)
	switch {
	case notThere(err):
		return nil
	case err != nil:
		return pathError("stat", p, err)
	case st.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0:
		return pathError("move", p, ErrMountPoint)
	case depth > fstree.MaxDepth:
		return fmt.Errorf("%.80q... is nested more than %d directories deep", p, fstree.MaxDepth)
	case st.Mode&unix.S_IFMT != unix.S_IFDIR && st.Nlink > 1:
		inode := fstree.Inode{Dev: unix.Mkdev(st.Dev_major, st.Dev_minor), Ino: st.Ino}
		s.links[inode] = append(s.links[inode], p)
		return nil
	case st.Mode&unix.S_IFMT != unix.S_IFDIR:
		s.files = append(s.files, p)
		return nil
	}

	fd, err := unix.Openat(dir, name, dirFlags, 0)
	if err != nil {
		return pathError("open", p, err)
	}
	defer closeFD(fd)
	names, err := readNames(fd)
	if err != nil {
		return pathError("list", p, err)
	}
	for _, child := range names {
		if err := s.visit(fd, child, fstree.Join(p, child), depth+1); err != nil {
			return err
		}
	}
	return nil
}

// copyUp has overlayfs copy a file of any type to the upper directory, by
// setting its access time. Changing the owner would clear its setuid bit, and
// a running program cannot be opened for writing.
func copyUp(dir int, name string) error {
	times := []unix.Timespec{{Nsec: unix.UTIME_NOW}, {Nsec: unix.UTIME_OMIT}}
	return unix.UtimesNanoAt(dir, name, times, unix.AT_SYMLINK_NOFOLLOW)
}

// linkInUpper copies up the first of a file's names, and makes the others links to that copy.
func (r *Root) linkInUpper(names []string) error {
	x := extraction{cursor: cursor{root: r}}
	defer x.close()
	for i, p := range names {
		err := r.KeepingTime(path.Dir(p), func() error {
			if i > 0 {
				return x.add(&fstree.Entry{Path: p, Meta: fstree.Meta{Kind: fstree.Hardlink, Target: names[0]}}, nil)
			}
			dir, name, err := x.parent(p)
			if err != nil {
				return err
			}
			return copyUp(dir, name)
		})
		if err != nil {
			return pathError("link", p, err)
		}
	}
	return nil
}

// rebuild moves all that is in the directory at p to new directories, and puts those in its place.
func (r *Root) rebuild(p string) error {
	c := cursor{root: r}
	defer c.close()
	parent, name, err := c.parent(p)
	if err != nil {
		return err
	}
	aside := fmt.Sprintf(".belay-moving-%016x", rand.Uint64())
	return r.KeepingTime(path.Dir(p), func() error {
		// After a failure, the way back reunites what was moved with what was not.
		there := moveByChildren(parent, name, parent, aside)
		back := move(parent, aside, parent, name)
		return pathError("move", p, errors.Join(there, back))
	})
}

// move renames a file. A directory that cannot be renamed, or whose new name is
// taken by another, is moved child by child. No file is ever removed or replaced.
func move(fromDir int, from string, toDir int, to string) error {
	err := unix.Renameat2(fromDir, from, toDir, to, unix.RENAME_NOREPLACE)
	if !errors.Is(err, unix.EXDEV) && !errors.Is(err, unix.EEXIST) {
		return err
	}
	return moveByChildren(fromDir, from, toDir, to)
}

func moveByChildren(fromDir int, from string, toDir int, to string) error {
	source, err := unix.Openat(fromDir, from, dirFlags, 0)
	if err != nil {
		return err
	}
	defer closeFD(source)
	old, _, err := describe(source, ".", from)
	if err != nil {
		return err
	}
	if err := unix.Mkdirat(toDir, to, 0o700); err != nil && !errors.Is(err, unix.EEXIST) {
		return err
	}
	target, err := unix.Openat(toDir, to, dirFlags, 0)
	if err != nil {
		return err
	}
	defer closeFD(target)
	if err := errors.Join(dropXattrs(target), setMeta(target, &old.Meta)); err != nil {
		return err
	}

	// A running process may add a file between the listing and the removal.
	for range 10 {
		if err := moveChildren(source, target); err != nil {
			return err
		}
		err = unix.Unlinkat(fromDir, from, unix.AT_REMOVEDIR)
		if !errors.Is(err, unix.ENOTEMPTY) {
			break
		}
	}
	if err != nil {
		return err
	}
	return setTime(target, ".", old.ModTime)
}

func moveChildren(source, target int) error {
	names, err := readNames(source)
	if err != nil {
		return err
	}
	for _, name := range names {
		err := move(source, name, target, name)
		if err != nil && !errors.Is(err, unix.ENOENT) {
			return err
		}
	}
	return nil
}

// HoldsWhole reports whether r, the upper directory of an overlay without
// redirects, has a directory at p that no lower one is merged with.
func (r *Root) HoldsWhole(overlay Overlay, p string) bool {
	c := cursor{root: r}
	defer c.close()
	dir, err := c.enter(p)
	if err != nil {
		return false
	}
	_, err = unix.Fgetxattr(dir, overlay.xattr("origin"), nil)
	return errors.Is(err, unix.ENODATA)
}
