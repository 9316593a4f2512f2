package rootfs

import (
	"io"
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/fstree"
)

// Restore is Apply for a snapshot's merged layer, in a root where nothing runs yet.
//
// In an overlay, a directory of the image that was removed and made again can
// be renamed, and one that was only emptied cannot. A layer does not always tell
// the two apart, so each directory in which nothing of the image is left is made anew.
func (r *Root) Restore(layer fstree.Stream) error {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(r.fd, &fs); err != nil {
		return pathError("stat", ".", err)
	}
	if fs.Type != unix.OVERLAYFS_SUPER_MAGIC {
		return r.Apply(layer)
	}

	// found has the layer's directories that were there before, with the number of children that it gave each.
	found := map[string]int{".": 0}
	var order []string
	err := r.Apply(func(sink fstree.Sink) error {
		return layer(func(e fstree.Entry, content io.Reader) error {
			parent := path.Dir(e.Path)
			_, inOld := found[parent]
			switch {
			case !inOld || e.Path == "." || e.Kind == fstree.Whiteout:
			case e.Kind == fstree.Dir && r.isDir(e.Path):
				found[e.Path] = 0
				order = append(order, e.Path)
			default:
				found[parent]++
			}
			return sink(e, content)
		})
	})
	if err != nil {
		return err
	}

	for _, p := range slices.Backward(order) {
		if !r.holdsOnly(p, found[p]) {
			continue
		}
		if err := r.rebuild(p); err != nil {
			return err
		}
		found[path.Dir(p)]++
	}
	return nil
}

func (r *Root) isDir(p string) bool {
	info, err := r.Lstat(p)
	return err == nil && info.IsDir()
}

// holdsOnly reports whether p is a directory with so many children, on the root's own file system.
func (r *Root) holdsOnly(p string, children int) bool {
	c := cursor{root: r}
	defer c.close()
	dir, err := c.enter(p)
	if err != nil {
		return false
	}
	var own, root unix.Stat_t
	if unix.Fstat(dir, &own) != nil || unix.Fstat(r.fd, &root) != nil || own.Dev != root.Dev {
		return false
	}
	names, err := readNames(dir)
	return err == nil && len(names) == children
}
