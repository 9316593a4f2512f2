package fstree_test

import (
	"context"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/testbed"
)

// inode is a file of a model.
type inode struct {
	meta    fstree.Meta
	stamp   fstree.Stamp
	content string
}

// model is a file system in a map, and a Source. No edit changes a time of modification.
type model struct {
	files map[string]*inode
	clock int64
	// unsure makes it a source that has no times of change.
	unsure bool
}

func newModel() *model {
	m := &model{files: map[string]*inode{}}
	m.create(".", fstree.Dir, "")
	return m
}

func (m *model) touch(n *inode) {
	m.clock++
	if !m.unsure {
		n.stamp.ChangeTime.Sec = m.clock
	}
}

func (m *model) remove(p string) {
	maps.DeleteFunc(m.files, func(other string, _ *inode) bool { return fstree.Within(other, p) })
}

func (m *model) create(p string, kind fstree.Kind, content string) *inode {
	m.remove(p)
	n := &inode{meta: fstree.Meta{Kind: kind}}
	m.write(n, content)
	n.stamp.Ino = uint64(m.clock)
	m.files[p] = n
	return n
}

func (m *model) write(n *inode, content string) {
	n.content = content
	n.meta.Size = int64(len(content))
	m.touch(n)
}

func (m *model) link(target, p string) {
	n := m.files[target]
	m.remove(p)
	m.files[p] = n
	m.touch(n)
}

func (m *model) paths() []string { return slices.SortedFunc(maps.Keys(m.files), fstree.Compare) }

func (m *model) names(n *inode) []string {
	return slices.DeleteFunc(m.paths(), func(p string) bool { return m.files[p] != n })
}

func (m *model) Scan(context.Context, *fstree.Node) (*fstree.Node, error) {
	nodes := map[string]*fstree.Node{}
	for _, p := range m.paths() {
		n := m.files[p]
		nodes[p] = &fstree.Node{Name: path.Base(p), Meta: n.meta, Stamp: n.stamp, Unsure: m.unsure}
		if p != "." {
			nodes[path.Dir(p)].SetChild(nodes[p])
		}
		if len(m.names(n)) > 1 {
			for ; !nodes[p].Linked; p = path.Dir(p) {
				nodes[p].Linked = true
			}
		}
	}
	return nodes["."], nodes["."].Check()
}

func (m *model) Read(_ context.Context, paths []string, fn func(int, io.Reader) error) error {
	for i, p := range paths {
		if err := fn(i, strings.NewReader(m.files[p].content)); err != nil {
			return err
		}
	}
	return nil
}

// layer returns a sink that lays entries over the model, and refuses those that break the promises of Changes.
func (m *model) layer() fstree.Sink {
	seen, last := map[string]fstree.Kind{}, ""
	return func(e fstree.Entry, content io.Reader) error {
		switch {
		case last != "" && fstree.Compare(last, e.Path) >= 0:
			return fmt.Errorf("%s comes after %s", e.Path, last)
		case e.Path != "." && seen[path.Dir(e.Path)] != fstree.Dir:
			return fmt.Errorf("%s comes without its parent", e.Path)
		case e.Kind == fstree.Hardlink && seen[e.Target] != fstree.File:
			return fmt.Errorf("%s is a link to %s, which is not in its layer", e.Path, e.Target)
		}
		seen[e.Path], last = e.Kind, e.Path
		return m.apply(e, content)
	}
}

func (m *model) apply(e fstree.Entry, content io.Reader) error {
	switch old := m.files[e.Path]; {
	case e.Kind == fstree.Whiteout:
		m.remove(e.Path)
	case e.Kind == fstree.Hardlink:
		m.link(e.Target, e.Path)
	case e.Kind == fstree.File:
		data, err := io.ReadAll(content)
		m.create(e.Path, e.Kind, string(data)).meta = e.Meta
		return err
	case e.Kind == fstree.Dir && !e.Opaque && old != nil && old.meta.Kind == fstree.Dir:
		old.meta = e.Meta
	default:
		e.Opaque = false
		m.create(e.Path, e.Kind, "").meta = e.Meta
	}
	return nil
}

func (m *model) String() (text string) {
	for _, p := range m.paths() {
		n := m.files[p]
		text += fmt.Sprintf("%s: %v %q, named %s\n", p, n.meta, n.content, m.names(n))
	}
	return text
}

// change makes one random change, among few enough names that they keep meeting.
func (m *model) change(random *rand.Rand) {
	paths := m.paths()
	old := paths[random.IntN(len(paths))]
	n := m.files[old]
	dirs := slices.DeleteFunc(paths, func(p string) bool { return m.files[p].meta.Kind != fstree.Dir })
	fresh := fstree.Join(dirs[random.IntN(len(dirs))], []string{"a", "a.b", "-", "z"}[random.IntN(4)])
	content := []string{"", "x", "y"}[random.IntN(3)]
	switch action := random.IntN(12); {
	case action < 2:
		m.create(fresh, fstree.Dir, "")
	case action == 2:
		m.create(fresh, fstree.Symlink, "").meta.Target = content
	case action == 3:
		n.meta.Mode ^= 0o111
		m.touch(n)
	case action == 4 && old != ".":
		m.remove(old)
	case action < 7 && n.meta.Kind == fstree.File:
		m.write(n, content)
	case action < 10 && n.meta.Kind == fstree.File:
		m.link(old, fresh)
	case action == 10 && !fstree.Within(fresh, old) && !fstree.Within(old, fresh):
		m.rename(old, fresh)
	default:
		m.create(fresh, fstree.File, content)
	}
}

func (m *model) rename(from, to string) {
	m.remove(to)
	m.touch(m.files[from])
	for _, p := range m.paths() {
		if fstree.Within(p, from) {
			m.files[fstree.Rebase(p, from, to)] = m.files[p]
		}
	}
	m.remove(from)
}

// Laying each diff over a copy keeps that the same as the original, with its hard links.
func TestDiffsRebuildTheTree(t *testing.T) {
	for seed := range uint64(150) {
		random := rand.New(rand.NewPCG(seed, 0))
		live, replica := newModel(), newModel()
		live.unsure = seed%2 == 1
		tree, err := fstree.Baseline(t.Context(), live)
		testbed.Check(t, err)
		for round := range 15 {
			before := live.String()
			for range random.IntN(6) {
				live.change(random)
			}
			changes, err := fstree.Diff(t.Context(), live, tree)
			testbed.Check(t, err)
			err = changes.Stream(t.Context())(replica.layer())
			unchanged := live.String() == before
			if err != nil || replica.String() != live.String() || unchanged && len(changes.Entries) > 0 {
				t.Fatalf("seed %d, round %d: %v\nfrom:\n%sto:\n%sthe entries %v give:\n%s", seed, round, err, before, live, changes.Entries, replica)
			}
			tree = changes.Tree
		}
	}
}

func TestDiff(t *testing.T) {
	for _, test := range []struct {
		name   string
		change func(m *model)
		// want has "-" before a deletion, "!" before an opaque directory, and "=" between a link and its target.
		want string
	}{
		{name: "a file is touched", change: func(m *model) { m.touch(m.files["d/f"]) }},
		{name: "an edit keeps size and time", want: ". d d/f", change: func(m *model) { m.write(m.files["d/f"], "2") }},
		{name: "a directory goes", want: ". -d", change: func(m *model) { m.remove("d") }},
		{name: "a directory becomes a file", want: ". d", change: func(m *model) { m.create("d", fstree.File, "") }},
		{name: "a file becomes a directory", want: ". d !d/f", change: func(m *model) { m.create("d/f", fstree.Dir, "") }},
		{name: "a linked file is edited", want: ". x y=x", change: func(m *model) { m.write(m.files["y"], "2") }},
		{name: "a file gets one more name", want: ". a x=a y=a", change: func(m *model) { m.link("y", "a") }},
		{name: "a linked file loses its first name", want: ". -x y", change: func(m *model) { m.remove("x") }},
		{name: "an upper layer hides a lower file", want: ". -low", change: func(m *model) { m.create("low", fstree.Whiteout, "") }},
		{name: "an upper layer makes a directory anew", want: ". !d d/f", change: func(m *model) { m.files["d"].meta.Opaque = true }},
	} {
		m := newModel()
		m.create("d", fstree.Dir, "")
		m.create("d/f", fstree.File, "1")
		m.create("gone", fstree.Whiteout, "")
		m.create("x", fstree.File, "1")
		m.link("x", "y")
		first, err := fstree.Diff(t.Context(), m, nil)
		testbed.Check(t, err)
		testbed.Check(t, first.Stream(t.Context())(newModel().layer()))

		test.change(m)
		changes, err := fstree.Diff(t.Context(), m, first.Tree)
		testbed.Check(t, err)
		var got []string
		for _, e := range changes.Entries {
			got = append(got, describe(e))
		}
		testbed.Equal(t, test.name, strings.Join(got, " "), test.want)
	}
}

func describe(e fstree.Entry) string {
	switch {
	case e.Kind == fstree.Whiteout:
		return "-" + e.Path
	case e.Kind == fstree.Hardlink:
		return e.Path + "=" + e.Target
	case e.Opaque:
		return "!" + e.Path
	}
	return e.Path
}
