package rootfs

import (
	"errors"
	"io"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/fstree"
)

// When overlayfs renames a directory of a lower layer, it writes only a redirect
// to the old name in the upper directory, and leaves the files where they are.
// Layers have no redirects. So a scan takes such a directory for an opaque one,
// and lists all that the overlay shows in it.

// absent stands for a descriptor that a view does not have.
const absent = -1

// view is a directory that is being scanned.
type view struct {
	// own is the directory in the source's root. Below a redirect there may be none.
	own int
	// merged is the same one in the overlay, and is open only at or below a redirect.
	merged int
	// ownNames lists own, if merged is open.
	ownNames []string
}

var errNoMerged = errors.New("the directory was renamed, and its files are only in the overlay, which is not open")

// enter opens n, a directory at path p in parent.
func (s *Source) enter(parent *view, p string, n *fstree.Node) (*view, error) {
	v := &view{own: absent, merged: absent}
	var err error
	if parent.holder(n.Name) == parent.own {
		v.own, err = unix.Openat(parent.own, n.Name, dirFlags, 0)
	}
	switch {
	case err != nil:
	case parent.merged != absent:
		v.merged, err = unix.Openat(parent.merged, n.Name, dirFlags, 0)
	case n.Opaque && s.isRedirect(v.own):
		v.merged, err = s.openMerged(p)
	}
	if err != nil {
		v.close()
		return nil, err
	}
	return v, nil
}

func (s *Source) isRedirect(dir int) bool {
	_, err := unix.Fgetxattr(dir, s.Overlay.xattr("redirect"), nil)
	return err == nil
}

func (s *Source) openMerged(p string) (int, error) {
	if s.Merged == nil {
		return absent, errNoMerged
	}
	c := cursor{root: s.Merged}
	defer c.close()
	dir, name, err := c.parent(p)
	if err != nil {
		return absent, err
	}
	return unix.Openat(dir, name, dirFlags, 0)
}

// list returns the directory's names, sorted.
func (v *view) list() ([]string, error) {
	if v.merged == absent {
		return readNames(v.own)
	}
	if v.own != absent {
		names, err := readNames(v.own)
		if err != nil {
			return nil, err
		}
		v.ownNames = names
	}
	return readNames(v.merged)
}

// holder returns the directory in which to look at a child. That is the upper
// one if it has the child, since the overlay may report another inode for it
// than the child's other names have.
func (v *view) holder(name string) int {
	if v.merged == absent {
		return v.own
	}
	if _, inOwn := slices.BinarySearch(v.ownNames, name); inOwn {
		return v.own
	}
	return v.merged
}

func (v *view) close() {
	for _, fd := range []int{v.own, v.merged} {
		if fd != absent {
			closeFD(fd)
		}
	}
}

// readFirst passes to fn the file at p, from the first of the roots that has it.
func readFirst(roots []*cursor, p string, fn func(io.Reader) error) (err error) {
	for _, c := range roots {
		found := false
		var dir int
		var name string
		if dir, name, err = c.parent(p); err == nil {
			err = readFile(dir, name, p, func(content io.Reader) error {
				found = true
				return fn(content)
			})
		}
		if found || !errors.Is(err, unix.ENOENT) {
			return err
		}
	}
	return err
}
