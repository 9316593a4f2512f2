package dockerbox

import (
	"fmt"
	"hash"
	"hash/fnv"

	"github.com/belay-run/belay/internal/fstree"
)

// omitter fingerprints what a scan of an archive leaves out. All that is below
// a directory follows it in the archive, so there is one omission at a time.
type omitter struct {
	path   string
	parent *fstree.Node
	hash   hash.Hash64
}

// begin starts the omission of n, which is at p in the directory parent.
func (o *omitter) begin(p string, parent, n *fstree.Node) {
	*o = omitter{path: p, parent: parent, hash: fnv.New64a()}
	parent.Omitted = append(parent.Omitted, fstree.Omission{Name: n.Name})
	o.add(p, n)
}

// add takes in the file at p, if it is part of the current omission.
func (o *omitter) add(p string, n *fstree.Node) {
	if o.parent == nil || !fstree.Within(p, o.path) {
		return
	}
	fmt.Fprintln(o.hash, p, n.Meta, n.Sum())
	o.parent.Omitted[len(o.parent.Omitted)-1].Mark = max(o.hash.Sum64(), fstree.Written+1)
}
