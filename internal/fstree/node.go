package fstree

import (
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"strings"
)

// Inode identifies a file, whatever its names.
type Inode struct{ Dev, Ino uint64 }

// Stamp is what the kernel changes whenever it changes a file.
type Stamp struct {
	Inode
	ChangeTime Time
}

// Node is a file as one scan saw it. Scans may share the subtrees that did not change.
type Node struct {
	Name string
	Meta
	Stamp Stamp
	// Unsure is set if the content could change while the stamp stays as it is:
	// the file is mapped into memory, was written within the clock's current
	// tick, or comes from a source that has no stamps.
	Unsure bool
	// Linked is set on anything but a Dir that has several names, and on every Dir above one.
	Linked bool
	// Children is sorted by name.
	Children []*Node
	// Omitted has the children that the user chose not to save, sorted by name.
	Omitted []Omission

	sum Sum
}

// Child returns the named child, or nil. It may be called on nil.
func (n *Node) Child(name string) *Node {
	if n == nil {
		return nil
	}
	if i, ok := n.search(name); ok {
		return n.Children[i]
	}
	return nil
}

func (n *Node) search(name string) (int, bool) {
	return slices.BinarySearchFunc(n.Children, name, func(c *Node, name string) int { return strings.Compare(c.Name, name) })
}

// Find returns the node at an Entry's path below n, or nil.
func (n *Node) Find(p string) *Node {
	if p == "." {
		return n
	}
	for name := range strings.SplitSeq(p, "/") {
		n = n.Child(name)
	}
	return n
}

// SetChild adds a child, in place of any with its name.
func (n *Node) SetChild(child *Node) {
	if i, ok := n.search(child.Name); ok {
		n.Children[i] = child
	} else {
		n.Children = slices.Insert(n.Children, i, child)
	}
}

// Walk visits n, which is at path p, and what is below it, in the order of
// Compare. It enters a directory only if visit returns true.
func (n *Node) Walk(p string, visit func(p string, n *Node) bool) {
	if visit(p, n) {
		for _, child := range n.Children {
			child.Walk(Join(p, child.Name), visit)
		}
	}
}

// Check makes sure that a tree from another process is well formed.
func (n *Node) Check() error {
	if n == nil || n.Kind != Dir {
		return errors.New("the root is not a directory")
	}
	return n.check(0)
}

func (n *Node) check(depth int) error {
	if len(n.Children) > 0 && (n.Kind != Dir || depth >= MaxDepth) {
		return fmt.Errorf("%q cannot have children", n.Name)
	}
	if slices.ContainsFunc(n.Omitted, func(o Omission) bool { return !isName(o.Name) }) {
		return fmt.Errorf("%q has a malformed child", n.Name)
	}
	previous := ""
	for _, c := range n.Children {
		if c == nil || c.Name <= previous || !isName(c.Name) || c.Size < 0 {
			return fmt.Errorf("%q has a malformed child", n.Name)
		}
		if err := c.check(depth + 1); err != nil {
			return err
		}
		previous = c.Name
	}
	return nil
}

func isName(name string) bool {
	return name != "" && name != "." && name != ".." && !strings.ContainsAny(name, "/\x00")
}

// Sum fingerprints a file's content. It is keyed afresh in each process and
// never stored or shown, so a sandbox cannot aim for a collision. Zero is unknown.
type Sum uint64

var sumSeed = maphash.MakeSeed()

// Summer computes a Sum of what is written to it.
type Summer struct{ hash maphash.Hash }

// NewSummer returns a Summer of no content.
func NewSummer() *Summer {
	s := new(Summer)
	s.hash.SetSeed(sumSeed)
	return s
}

func (s *Summer) Write(p []byte) (int, error) { return s.hash.Write(p) }

// Sum returns the fingerprint so far.
func (s *Summer) Sum() Sum { return Sum(max(s.hash.Sum64(), 1)) }

// Sum returns the fingerprint of n's content, if it is known.
func (n *Node) Sum() Sum { return n.sum }

// SetSum is for a Source that reads content as it scans.
func (n *Node) SetSum(sum Sum) { n.sum = sum }
