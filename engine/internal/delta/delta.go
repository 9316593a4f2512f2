// Package delta compares two snapshots of one image, file by file, without a sandbox.
package delta

import (
	"crypto/sha256"
	"errors"
	"io"
	"maps"
	"os"
	"path"
	"slices"

	"github.com/belay-run/belay/internal/fstree"
)

// File is one side of a change.
type File struct {
	fstree.Meta
	// Content is set for a regular file, if content was asked for.
	Content *io.SectionReader

	sum      [sha256.Size]byte
	children map[string]*File
}

// Change is a path that differs. Old is nil if it was added, and New if it was deleted.
type Change struct {
	Path     string
	Old, New *File
}

// Stack is two piles of layers, oldest first, on a shared base.
type Stack struct{ Shared, Old, New []fstree.Stream }

// Compare returns the changes below dir, sorted. Times do not count. If spool is
// not nil, it takes the content of the files concerned.
func Compare(stack Stack, dir string, spool *os.File) ([]Change, error) {
	c := &comparison{wanted: map[string]bool{".": true}, whole: map[string]bool{}, spool: spool}
	for _, layer := range slices.Concat(stack.Old, stack.New) {
		err := layer(func(e fstree.Entry, _ io.Reader) error {
			if fstree.Within(e.Path, dir) || fstree.Below(dir, e.Path) {
				c.want(e.Path)
				c.whole[e.Path] = c.whole[e.Path] || e.Kind != fstree.Dir || e.Opaque
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	if len(c.whole) == 0 {
		return nil, nil
	}
	for {
		c.again = false
		old := &File{Meta: fstree.Meta{Kind: fstree.Dir}, children: map[string]*File{}}
		err := c.apply(old, stack.Shared)
		current := old.clone()
		if err = errors.Join(err, c.apply(old, stack.Old), c.apply(current, stack.New)); err != nil {
			return nil, err
		}
		if !c.again {
			changes := compareChildren(nil, ".", old, current)
			return slices.DeleteFunc(changes, func(c Change) bool { return !fstree.Below(c.Path, dir) }), nil
		}
	}
}

// comparison builds trees of only the paths that the unshared layers touch.
type comparison struct {
	// wanted has single paths, and whole those with all that is below them.
	wanted, whole map[string]bool
	// again is set if a hard link led to a file that had been passed over.
	again   bool
	spool   *os.File
	spooled int64
}

func (c *comparison) want(p string) {
	for ; !c.wanted[p]; p = path.Dir(p) {
		c.wanted[p] = true
	}
}

func (c *comparison) matters(p string) bool {
	if c.wanted[p] {
		return true
	}
	for ; p != "."; p = path.Dir(p) {
		if c.whole[p] {
			return true
		}
	}
	return false
}

func (c *comparison) apply(root *File, layers []fstree.Stream) error {
	for _, layer := range layers {
		own := map[string]bool{} // an opaque marker does not hide what its own layer brought
		err := layer(func(e fstree.Entry, content io.Reader) error {
			if e.Path == "." || !c.matters(e.Path) {
				return nil
			}
			own[e.Path] = true
			return c.add(root, e, content, own)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *comparison) add(root *File, e fstree.Entry, content io.Reader, own map[string]bool) error {
	siblings, name := root.dir(path.Dir(e.Path)).children, path.Base(e.Path)
	f := &File{Meta: e.Meta}
	switch e.Kind {
	case fstree.Whiteout:
		if !e.Opaque {
			delete(siblings, name)
		} else {
			maps.DeleteFunc(root.dir(e.Path).children, func(child string, _ *File) bool { return !own[fstree.Join(e.Path, child)] })
		}
		return nil
	case fstree.Dir:
		if f.children = root.dir(e.Path).children; e.Opaque {
			f.children = map[string]*File{}
		}
	case fstree.Hardlink:
		if !c.matters(e.Target) {
			c.want(e.Target)
			c.again = true
		} else if target := root.dir(path.Dir(e.Target)).children[path.Base(e.Target)]; target != nil && target.Kind != fstree.Dir {
			f = target
		}
	case fstree.File:
		hash := sha256.New()
		var to io.Writer = hash
		if c.spool != nil {
			to, f.Content = io.MultiWriter(hash, c.spool), io.NewSectionReader(c.spool, c.spooled, e.Size)
			c.spooled += e.Size
		}
		if _, err := io.Copy(to, content); err != nil {
			return err
		}
		hash.Sum(f.sum[:0])
	default:
	}
	siblings[name] = f
	return nil
}

// dir returns the directory at p, making it one if it is not.
func (f *File) dir(p string) *File {
	if p == "." {
		return f
	}
	siblings, name := f.dir(path.Dir(p)).children, path.Base(p)
	if siblings[name] == nil || siblings[name].Kind != fstree.Dir {
		siblings[name] = &File{Meta: fstree.Meta{Kind: fstree.Dir, Mode: 0o755}, children: map[string]*File{}}
	}
	return siblings[name]
}

func (f *File) clone() *File {
	twin := *f
	twin.children = maps.Clone(f.children)
	for name, child := range f.children {
		twin.children[name] = child.clone()
	}
	return &twin
}

func (f *File) child(name string) *File {
	if f == nil {
		return nil
	}
	return f.children[name]
}

func compareChildren(changes []Change, dir string, old, current *File) []Change {
	var names []string
	for _, f := range []*File{old, current} {
		if f != nil {
			names = slices.AppendSeq(names, maps.Keys(f.children))
		}
	}
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		a, b, p := old.child(name), current.child(name), fstree.Join(dir, name)
		if a == nil || b == nil || a.Kind != b.Kind || a.Mode != b.Mode || a.Owner != b.Owner || a.Target != b.Target ||
			a.sum != b.sum || !slices.Equal(a.Xattrs, b.Xattrs) {
			changes = append(changes, Change{p, a, b})
		}
		changes = compareChildren(changes, p, a, b)
	}
	return changes
}
