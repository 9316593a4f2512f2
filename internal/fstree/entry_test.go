package fstree_test

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/testbed"
)

func TestClean(t *testing.T) {
	for name, want := range map[string]string{
		"": ".", "/": ".", "./": ".", "a/": "a", "//a//b/./c": "a/b/c", "a/../b": "b", "..a/b..": "..a/b..", "-a\n\xff": "-a\n\xff",
	} {
		got, err := fstree.Clean(name)
		testbed.Check(t, err)
		testbed.Equal(t, name, got, want)
	}
	for _, name := range []string{"..", "../a", "/../a", "a/../../b", "a\x00b"} {
		_, err := fstree.Clean(name)
		testbed.Contains(t, fmt.Sprint(err), "leads outside")
	}
	deepest := strings.Repeat("a/", fstree.MaxDepth)
	_, err := fstree.Clean(deepest)
	testbed.Check(t, err)
	_, err = fstree.Clean(deepest + "a")
	testbed.Contains(t, fmt.Sprint(err), "nested more than")
}

func TestBelowAndWithin(t *testing.T) {
	for _, test := range []struct {
		p, dir        string
		below, within bool
	}{
		{p: ".", dir: ".", within: true},
		{p: "a", dir: ".", below: true, within: true},
		{p: "a", dir: "a", within: true},
		{p: "a/b/c", dir: "a", below: true, within: true},
		{p: "ab", dir: "a"},
		{p: "a", dir: "a/b"},
		{p: ".", dir: "a"},
	} {
		testbed.Equal(t, test.p+" is below "+test.dir, fstree.Below(test.p, test.dir), test.below)
		testbed.Equal(t, test.p+" is within "+test.dir, fstree.Within(test.p, test.dir), test.within)
	}
}

func TestRenamed(t *testing.T) {
	for _, test := range []struct{ from, to, path, target, want string }{
		{from: ".", to: "x", path: ".", want: "x "},
		{from: ".", to: "x", path: ".a", want: "x/.a "},
		{from: "a", to: ".", path: "a", want: ". "},
		{from: "a", to: "x/y", path: "a/b", target: "a/c", want: "x/y/b x/y/c"},
		{from: "a", to: "x", path: "ab", want: "leads outside"},
		{from: "a", to: "x", path: "a/b", target: "secret", want: "leads outside"},
	} {
		entry := fstree.Entry{Path: test.path, Meta: fstree.Meta{Kind: fstree.Dir}}
		if test.target != "" {
			entry.Meta = fstree.Meta{Kind: fstree.Hardlink, Target: test.target}
		}
		var got string
		sink := func(e fstree.Entry, _ io.Reader) error {
			got = e.Path + " " + e.Target
			return nil
		}
		if err := fstree.Renamed(sink, test.from, test.to)(entry, nil); err != nil {
			testbed.Contains(t, err.Error(), test.want)
		} else {
			testbed.Equal(t, fmt.Sprint(test), got, test.want)
		}
	}
}

// Compare must agree with comparing name by name, also for the bytes that sort before a slash or a dot.
func TestCompareOrdersAsAWalk(t *testing.T) {
	names := []string{"a", "a.b", "a-", "a0", " ", "-", ".a", "\xff"}
	paths := slices.Clone(names)
	for _, dir := range names {
		for _, name := range names {
			paths = append(paths, dir+"/"+name)
		}
	}
	for _, a := range paths {
		testbed.Equal(t, "the root against "+a, fstree.Compare(".", a), -1)
		testbed.Equal(t, a+" against the root", fstree.Compare(a, "."), 1)
		for _, b := range paths {
			testbed.Equal(t, a+" against "+b, fstree.Compare(a, b), slices.Compare(strings.Split(a, "/"), strings.Split(b, "/")))
		}
	}
}

func TestKeepsXattr(t *testing.T) {
	for name, want := range map[string]bool{
		"user.mime": true, "security.capability": true, "system.posix_acl_access": true,
		"user.overlay.opaque": false, "trusted.overlay.opaque": false, "security.selinux": false,
	} {
		testbed.Equal(t, name, fstree.KeepsXattr(name), want)
	}
}

func TestExcludes(t *testing.T) {
	for _, test := range []struct{ pattern, matched, others string }{
		{pattern: "node_modules", matched: "node_modules a/b/node_modules", others: "node_modules2 node_modules/a"},
		{pattern: "*.log", matched: "a.log x/.log", others: "a.log.1 a.log/x"},
		{pattern: "/tmp", matched: "tmp", others: "a/tmp tmp2"},
		{pattern: "/home/*/.cache", matched: "home/me/.cache", others: "home/.cache home/a/b/.cache"},
		{pattern: fstree.Literal(`/a[1]/*?\`), matched: `a[1]/*?\`, others: `a1/*?\ a[1]/xy\`},
	} {
		testbed.Check(t, fstree.CheckExclude(test.pattern))
		for p := range strings.FieldsSeq(test.matched) {
			testbed.Equal(t, test.pattern+" matches "+p, fstree.Excludes{test.pattern}.Match(p), true)
		}
		for p := range strings.FieldsSeq(test.others) {
			testbed.Equal(t, test.pattern+" matches "+p, fstree.Excludes{test.pattern}.Match(p), false)
		}
	}
	for pattern, want := range map[string]string{
		"": "everything", "/": "everything", "/a/..": "everything", "a[": "brackets", `a\`: "backslashes", "**/a": "**", "a/b": "neither",
	} {
		testbed.Contains(t, fmt.Sprint(fstree.CheckExclude(pattern)), want)
	}
}

func TestCheckRefusesMalformedTrees(t *testing.T) {
	file := func(name string) *fstree.Node { return &fstree.Node{Name: name, Meta: fstree.Meta{Kind: fstree.File}} }
	dir := func(children ...*fstree.Node) *fstree.Node {
		return &fstree.Node{Name: "d", Meta: fstree.Meta{Kind: fstree.Dir}, Children: children}
	}
	deep := dir()
	for range fstree.MaxDepth {
		deep = dir(deep)
	}
	testbed.Check(t, deep.Check())
	testbed.Check(t, dir(file("a"), dir(file("a")), file("e")).Check())

	for name, tree := range map[string]*fstree.Node{
		"no root": nil, "a file as the root": file("a"), "too deep": dir(deep), "a nil child": dir(nil),
		"out of order": dir(file("b"), file("a")), "a name twice": dir(file("a"), file("a")),
		"no name": dir(file("")), "a dot": dir(file(".")), "two dots": dir(dir(file(".."))),
		"a slash": dir(file("a/b")), "a zero byte": dir(file("a\x00")),
		"a negative size":    dir(&fstree.Node{Name: "a", Meta: fstree.Meta{Kind: fstree.File, Size: -1}}),
		"a link with a file": dir(&fstree.Node{Name: "a", Meta: fstree.Meta{Kind: fstree.Symlink}, Children: []*fstree.Node{file("b")}}),
	} {
		if tree.Check() == nil {
			t.Errorf("a tree is accepted with: %s", name)
		}
	}
}
