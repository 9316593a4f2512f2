package fake

import (
	"bytes"
	"context"
	"io"
	"maps"
	"slices"

	"github.com/belay-run/belay/internal/fstree"
)

// memSource is a copy of a memFS as of its last scan.
type memSource struct {
	files   *memFS
	exclude fstree.Filter
	content map[string][]byte
}

func (s *memSource) Scan(context.Context, *fstree.Node) (*fstree.Node, error) { return s.scan("/") }

func (s *memSource) scan(top string) (*fstree.Node, error) {
	s.files.mu.Lock()
	defer s.files.mu.Unlock()
	start, err := s.files.lookup(top, nil)
	if err != nil {
		return nil, err
	}
	s.content = map[string][]byte{}
	var convert func(name, p string, in *inode) *fstree.Node
	convert = func(name, p string, in *inode) *fstree.Node {
		// Links are not counted here, so any file may have another name.
		n := &fstree.Node{Name: name, Meta: in.Meta, Stamp: fstree.Stamp{Inode: fstree.Inode{Ino: in.number}}, Linked: true}
		s.content[p] = in.data
		for _, name := range slices.Sorted(maps.Keys(in.children)) {
			switch p := fstree.Join(p, name); {
			case s.exclude.Foreign.Match(p):
			case s.exclude.Unsaved.Match(p):
				n.Omitted = append(n.Omitted, fstree.Omission{Name: name, Mark: in.children[name].newest()})
			default:
				n.SetChild(convert(name, p, in.children[name]))
			}
		}
		return n
	}
	return convert(".", ".", start), nil
}

// newest returns the highest number at or below an inode. Every write makes a higher one.
func (in *inode) newest() uint64 {
	newest := in.number
	for _, child := range in.children {
		newest = max(newest, child.newest())
	}
	return newest
}

func (s *memSource) Read(_ context.Context, paths []string, fn func(int, io.Reader) error) error {
	for i, p := range paths {
		if err := fn(i, bytes.NewReader(s.content[p])); err != nil {
			return err
		}
	}
	return nil
}

func (m *memFS) copyOut(top string, sink fstree.Sink) error {
	src := memSource{files: m}
	tree, err := src.scan(top)
	if err != nil {
		return err
	}
	seen := map[fstree.Inode]string{}
	tree.Walk(".", func(p string, n *fstree.Node) bool {
		e := fstree.Entry{Path: p, Meta: n.Meta}
		if first, ok := seen[n.Stamp.Inode]; ok {
			e.Kind, e.Target, e.Size = fstree.Hardlink, first, 0
		} else {
			seen[n.Stamp.Inode] = p
		}
		if err == nil {
			err = sink(e, bytes.NewReader(src.content[p]))
		}
		return err == nil
	})
	return err
}
