package fstree

import (
	"context"
	"io"
	"path"
	"slices"
)

// Source is a file system that holds still. It lists either all files, or only
// what differs from a fixed lower layer, with whiteouts and opaque directories.
type Source interface {
	// Scan lists the files. It may reuse what it can vouch for in prev, the
	// last scan that was kept, which is nil at first.
	Scan(ctx context.Context, prev *Node) (*Node, error)
	// Read passes the content of each file of the last scan to fn, in order.
	Read(ctx context.Context, paths []string, fn func(i int, content io.Reader) error) error
}

// Baseline scans src as the starting point for Diff.
func Baseline(ctx context.Context, src Source) (*Node, error) {
	tree, err := src.Scan(ctx, nil)
	if err != nil {
		return nil, err
	}
	var unsure []change
	tree.Walk(".", func(p string, n *Node) bool {
		if n.Kind == File && n.Unsure {
			unsure = append(unsure, change{path: p, node: n})
		}
		return true
	})
	return tree, fillSums(ctx, src, unsure)
}

// Changes is what happened to a file system between two scans.
type Changes struct {
	// Tree is the later scan. Pass it to the next Diff once the changes are saved.
	Tree *Node
	// Entries turns the earlier state into the later one. It is sorted, has the
	// parents of every entry, and has all the names of a hard-linked file or none.
	Entries []Entry

	src Source
}

type change struct {
	path string
	// node is nil for a deletion, and old for an addition.
	node, old *Node
	opaque    bool
}

// Diff scans src and compares it with prev.
func Diff(ctx context.Context, src Source, prev *Node) (*Changes, error) {
	tree, err := src.Scan(ctx, prev)
	if err != nil {
		return nil, err
	}
	var d differ
	d.compare(".", prev, tree)
	if err := fillSums(ctx, src, d.doubtful); err != nil {
		return nil, err
	}
	for _, c := range d.doubtful {
		if c.node.sum != c.old.sum {
			d.changed = append(d.changed, c)
		}
	}
	links := findLinks(tree)
	d.changed = append(d.changed, links.affected(d.changed, findLinks(prev), tree)...)
	return &Changes{Tree: tree, Entries: entries(d.changed, tree, links), src: src}, nil
}

type differ struct {
	changed []change
	// doubtful lists files that only their content can tell from their old selves.
	doubtful []change
}

func (d *differ) compare(p string, old, cur *Node) {
	c := change{path: p, node: cur, old: old}
	switch {
	case old == cur:
	case cur == nil || cur.Kind == Whiteout:
		if old == nil || old.Kind != Whiteout {
			d.changed = append(d.changed, change{path: p})
		}
	case cur.Kind == Dir:
		d.compareDir(c)
	case old == nil || !old.Equal(&cur.Meta):
		d.changed = append(d.changed, c)
	case cur.Kind != File:
	case old.Stamp == cur.Stamp && !old.Unsure && !cur.Unsure:
		cur.sum = old.sum
	case old.sum == 0:
		d.changed = append(d.changed, c)
	default:
		d.doubtful = append(d.doubtful, c)
	}
}

func (d *differ) compareDir(c change) {
	old, cur := c.old, c.node
	c.opaque = old == nil && cur.Opaque || old != nil && (old.Kind != Dir || cur.Opaque && !old.Opaque)
	if old == nil || c.opaque || !old.Equal(&cur.Meta) {
		d.changed = append(d.changed, c)
	}
	var before []*Node
	if old != nil && !c.opaque {
		before = old.Children
	}
	for after := cur.Children; len(before) > 0 || len(after) > 0; {
		switch {
		case len(after) == 0 || len(before) > 0 && before[0].Name < after[0].Name:
			d.compare(Join(c.path, before[0].Name), before[0], nil)
			before = before[1:]
		case len(before) == 0 || after[0].Name < before[0].Name:
			d.compare(Join(c.path, after[0].Name), nil, after[0])
			after = after[1:]
		default:
			if before[0] != after[0] {
				d.compare(Join(c.path, after[0].Name), before[0], after[0])
			}
			before, after = before[1:], after[1:]
		}
	}
}

func fillSums(ctx context.Context, src Source, files []change) error {
	var paths []string
	var nodes []*Node
	for _, f := range files {
		if f.node.sum == 0 {
			paths, nodes = append(paths, f.path), append(nodes, f.node)
		}
	}
	if len(paths) == 0 {
		return nil
	}
	buf := make([]byte, 32<<10)
	return src.Read(ctx, paths, func(i int, content io.Reader) error {
		summer := NewSummer()
		_, err := io.CopyBuffer(summer, struct{ io.Reader }{content}, buf)
		nodes[i].sum = summer.Sum()
		return err
	})
}

// entries sorts changes and puts each one's parents before it.
func entries(changes []change, tree *Node, links linkGroups) []Entry {
	slices.SortFunc(changes, func(a, b change) int { return Compare(a.path, b.path) })
	out := make([]Entry, 0, len(changes))
	listed := map[string]bool{}
	var addDir func(p string, opaque bool)
	addDir = func(p string, opaque bool) {
		if listed[p] {
			return
		}
		listed[p] = true
		addDir(path.Dir(p), false)
		e := Entry{p, tree.Find(p).Meta}
		e.Opaque = opaque
		out = append(out, e)
	}
	for _, c := range changes {
		if c.node != nil && c.node.Kind == Dir {
			addDir(c.path, c.opaque)
			continue
		}
		addDir(path.Dir(c.path), false)
		e := Entry{c.path, Meta{Kind: Whiteout}}
		if c.node != nil {
			e.Meta = c.node.Meta
		}
		if first := links.first(c.path); first != c.path {
			e.Kind, e.Target, e.Size = Hardlink, first, 0
		}
		out = append(out, e)
	}
	return out
}

// Stream returns the entries with their content.
func (c *Changes) Stream(ctx context.Context) Stream {
	return func(sink Sink) error {
		var paths []string
		for _, e := range c.Entries {
			if e.Kind == File {
				paths = append(paths, e.Path)
			}
		}
		rest := c.Entries
		sendUpToFile := func() error {
			for ; len(rest) > 0 && rest[0].Kind != File; rest = rest[1:] {
				if rest[0].Kind == Hardlink {
					c.Tree.Find(rest[0].Path).sum = c.Tree.Find(rest[0].Target).sum
				}
				if err := sink(rest[0], nil); err != nil {
					return err
				}
			}
			return nil
		}
		err := c.src.Read(ctx, paths, func(_ int, content io.Reader) error {
			if err := sendUpToFile(); err != nil {
				return err
			}
			e, summer := rest[0], NewSummer()
			rest = rest[1:]
			err := sink(e, io.TeeReader(content, summer))
			c.Tree.Find(e.Path).sum = summer.Sum()
			return err
		})
		if err != nil {
			return err
		}
		return sendUpToFile()
	}
}
