package rootfs

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/sparse"
)

// Overlay is the prefix of the attributes that an overlay mount reads.
type Overlay string

// The prefixes for a mount made by root, and for one made with "userxattr".
const (
	TrustedOverlay Overlay = "trusted.overlay."
	UserOverlay    Overlay = "user.overlay."
)

func (o Overlay) xattr(name string) string {
	if o == "" {
		return ""
	}
	return string(o) + name
}

// Unpack writes a layer into an empty root, to serve as a lower directory of an overlay.
func (r *Root) Unpack(overlay Overlay, layer fstree.Stream) error {
	x := extraction{cursor: cursor{root: r, follow: true, create: &fstree.Owner{}}, overlay: overlay}
	return x.run(layer)
}

// Apply makes the changes of a layer to the files in the root.
func (r *Root) Apply(layer fstree.Stream) error {
	x := extraction{cursor: cursor{root: r, create: &fstree.Owner{}}}
	return x.run(layer)
}

// Extract is Apply that takes a link to a directory, on the way to an entry, for that directory.
func (r *Root) Extract(entries fstree.Stream) error {
	x := extraction{cursor: cursor{root: r, follow: true, create: &fstree.Owner{}}, linkedDirs: true}
	return x.run(entries)
}

// CopyIn writes entries and their missing parents for owner. A directory that
// exists, or a link to one, is left as it is.
func (r *Root) CopyIn(owner fstree.Owner, entries fstree.Stream) error {
	x := extraction{cursor: cursor{root: r, follow: true, create: &owner}, keepDirs: true}
	return x.run(func(sink fstree.Sink) error {
		return entries(func(e fstree.Entry, content io.Reader) error {
			e.Owner = owner
			return sink(e, content)
		})
	})
}

type extraction struct {
	cursor
	// overlay is set if deletions are to be written down, and not carried out.
	overlay              Overlay
	keepDirs, linkedDirs bool
	// dirs get their metadata last: filling one moves its time, and a default
	// ACL would pass to its children.
	dirs []fstree.Entry
}

func (x *extraction) run(entries fstree.Stream) error {
	defer x.close()
	err := entries(func(e fstree.Entry, content io.Reader) error {
		return pathError("write", e.Path, x.add(&e, content))
	})
	if err != nil {
		return err
	}
	x.close()
	x.follow, x.create = x.keepDirs || x.linkedDirs, nil
	for _, e := range x.dirs {
		fd, err := x.enter(e.Path)
		if notThere(err) {
			continue // replaced by a later entry
		}
		if err == nil {
			err = errors.Join(dropXattrs(fd), setMeta(fd, &e.Meta), setTime(fd, ".", e.ModTime))
		}
		// A read-only directory is in a layer only as the way to a volume below it.
		if err != nil && !errors.Is(err, unix.EROFS) {
			return pathError("write", e.Path, err)
		}
	}
	return nil
}

func (x *extraction) add(e *fstree.Entry, content io.Reader) error {
	if e.Kind == fstree.Whiteout && e.Opaque {
		return x.hideChildren(e.Path)
	}
	if e.Path == "." && e.Kind != fstree.Dir {
		return errors.New("the root must be a directory")
	}
	dir, name, err := x.parent(e.Path)
	if err != nil {
		return err
	}
	switch e.Kind {
	case fstree.Dir:
		return x.addDir(dir, name, e)
	case fstree.Whiteout:
		return x.addWhiteout(dir, name)
	case fstree.File:
		err = x.addFile(dir, name, e, content)
	case fstree.Hardlink:
		err = x.addHardlink(dir, name, e)
	case fstree.Symlink:
		err = x.replace(dir, name, func() error { return unix.Symlinkat(e.Target, dir, name) })
		if err == nil {
			err = unix.Fchownat(dir, name, e.UID, e.GID, unix.AT_SYMLINK_NOFOLLOW)
		}
	case fstree.FIFO:
		err = x.addFIFO(dir, name, e)
	}
	if err != nil || e.Kind == fstree.Hardlink {
		return err
	}
	return setTime(dir, name, e.ModTime)
}

// replace calls create, and again after making room if the name is taken.
// Nothing is ever written through a file that was there.
func (x *extraction) replace(dir int, name string, create func() error) error {
	err := create()
	if !errors.Is(err, unix.EEXIST) {
		return err
	}
	if x.keepDirs {
		err = unix.Unlinkat(dir, name, 0)
	} else {
		err = removeAll(dir, name)
	}
	if err != nil {
		return err
	}
	return create()
}

func (x *extraction) addDir(dir int, name string, e *fstree.Entry) error {
	err := unix.Mkdirat(dir, name, 0o700)
	if errors.Is(err, unix.EEXIST) {
		var st unix.Stat_t
		switch err = unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW); {
		case err != nil:
		case x.keepDirs:
			_, err = x.enter(e.Path)
			return err
		case st.Mode&unix.S_IFMT != unix.S_IFDIR:
			err = x.replace(dir, name, func() error { return unix.Mkdirat(dir, name, 0o700) })
			// The entry that stood here hid the lower layers, so this one must.
			e.Opaque = e.Opaque || x.overlay != ""
		}
	}
	if err != nil {
		return err
	}
	x.dirs = append(x.dirs, *e)
	if e.Opaque {
		return x.hideChildren(e.Path)
	}
	return nil
}

func (x *extraction) hideChildren(p string) error {
	fd, err := x.enter(p)
	if err != nil {
		return err
	}
	if x.overlay != "" {
		return unix.Fsetxattr(fd, x.overlay.xattr("opaque"), []byte("y"), 0)
	}
	return removeChildren(fd, ".")
}

func (x *extraction) addWhiteout(dir int, name string) error {
	if x.overlay == "" {
		return removeAll(dir, name)
	}
	// A directory that is in only one layer is listed raw, whiteouts and all,
	// unless it has an origin. An empty one stands for "unknown".
	if err := unix.Fsetxattr(dir, x.overlay.xattr("origin"), nil, 0); err != nil {
		return err
	}
	// A whiteout deletes from the layers below, not from its own.
	if err := unix.Mknodat(dir, name, unix.S_IFCHR, 0); !errors.Is(err, unix.EEXIST) {
		return err
	}
	return nil
}

func (x *extraction) addFile(dir int, name string, e *fstree.Entry, content io.Reader) error {
	var fd int
	err := x.replace(dir, name, func() (err error) {
		fd, err = unix.Openat(dir, name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
		return err
	})
	if err != nil {
		return err
	}
	f := os.NewFile(uintptr(fd), name)
	if err = sparse.Copy(f, content, e.Size); err == nil {
		err = setMeta(fd, &e.Meta)
	}
	return errors.Join(err, f.Close())
}

func (x *extraction) addFIFO(dir int, name string, e *fstree.Entry) error {
	if err := x.replace(dir, name, func() error { return unix.Mkfifoat(dir, name, 0o600) }); err != nil {
		return err
	}
	fd, err := unix.Openat(dir, name, fileFlags, 0)
	if err != nil {
		return err
	}
	defer closeFD(fd)
	return setMeta(fd, &e.Meta)
}

func (x *extraction) addHardlink(dir int, name string, e *fstree.Entry) error {
	if e.Target == e.Path {
		return nil
	}
	from := cursor{root: x.root, follow: x.follow}
	defer from.close()
	fromDir, fromName, err := from.parent(e.Target)
	if err == nil {
		err = x.replace(dir, name, func() error { return unix.Linkat(fromDir, fromName, dir, name, 0) })
	}
	if errors.Is(err, unix.EXDEV) { // one name is on a volume here, and was not where it was saved
		return sendFile(fromDir, fromName, e.Path, func(e fstree.Entry, content io.Reader) error { return x.add(&e, content) })
	}
	if err != nil {
		return fmt.Errorf("link to %q: %w", e.Target, err)
	}
	return nil
}

// Relink makes names, which are hard links to one file in the lower directory
// layer, into links in the upper directory of the overlay mounted at r. Left
// alone, they would part ways at the first write. Names that a higher layer
// has replaced are passed over.
func (r *Root) Relink(layer *Root, names []string) error {
	lower, merged := cursor{root: layer}, cursor{root: r}
	defer lower.close()
	defer merged.close()
	inode := func(c *cursor, p string) uint64 {
		var st unix.Stat_t
		if dir, name, err := c.parent(p); err == nil {
			_ = unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW)
		}
		return st.Ino
	}
	names = slices.DeleteFunc(slices.Clone(names), func(p string) bool { return inode(&merged, p) != inode(&lower, p) })
	return r.linkInUpper(names)
}

// KeepingTime calls change, then gives the directory at p, if there was one, its old modification time.
func (r *Root) KeepingTime(p string, change func() error) error {
	c := cursor{root: r, follow: true}
	defer c.close()
	var st unix.Stat_t
	dir, err := c.enter(p)
	if err != nil || unix.Fstat(dir, &st) != nil {
		return change()
	}
	return errors.Join(change(), setTime(dir, ".", timeOf(st.Mtim)))
}
