package gitrepo

import (
	"context"
	"maps"
	"slices"
)

// ApplyOptions adjusts Apply.
type ApplyOptions struct {
	// Earlier, if set, is a tree that Final grew from, and whose work has been applied to the checkout already.
	Earlier *Tree
	// StateDir is a directory of the host in which nothing may be written.
	StateDir string
}

// Result is what Apply did.
type Result struct {
	// Added, Modified and Deleted list the files that it changed, from the checkout's top.
	Added, Modified, Deleted []string
	// Conflicts lists the files that kept it from changing anything.
	Conflicts []string
}

// edit is a change to one file of the checkout.
type edit struct {
	path          string
	before, after *blob
}

// Apply merges the work into the working tree. It changes neither the index nor any ref.
//
// The merge is between working trees: the one that was packed, the sandbox's, and the checkout as it is now. So it
// needs none of the filters or conversions that lie between a working tree and its commits.
func (c *Checkout) Apply(ctx context.Context, w *Work, opts ApplyOptions) (*Result, error) {
	reader := w.Final.reader
	tree, err := c.openWorkingTree(reader.spool)
	if err != nil {
		return nil, err
	}
	defer tree.root.Close()
	m, err := newMerge(w, opts.Earlier, tree)
	if err != nil {
		return nil, err
	}
	edits, conflicts, err := m.resolve(ctx)
	if err != nil {
		return nil, err
	}
	if len(conflicts) == 0 {
		conflicts, err = tree.obstacles(edits)
		if err != nil {
			return nil, err
		}
	}
	if len(conflicts) > 0 {
		slices.Sort(conflicts)
		return &Result{Conflicts: slices.Compact(conflicts)}, nil
	}
	if err := c.checkProtected(ctx, w, edits, opts.StateDir); err != nil {
		return nil, err
	}
	if err := checkGitmodules(ctx, edits, reader.tempDir); err != nil {
		return nil, err
	}
	if err := tree.write(edits); err != nil {
		return nil, err
	}
	result := new(Result)
	for _, e := range edits {
		switch {
		case e.before == nil:
			result.Added = append(result.Added, e.path)
		case e.after == nil:
			result.Deleted = append(result.Deleted, e.path)
		default:
			result.Modified = append(result.Modified, e.path)
		}
	}
	return result, nil
}

// editsBetween lists the differences between two sets of files, in order.
func editsBetween(before, after map[string]*blob) []edit {
	paths := slices.AppendSeq(slices.Collect(maps.Keys(before)), maps.Keys(after))
	slices.Sort(paths)
	var edits []edit
	for _, p := range slices.Compact(paths) {
		if !before[p].equal(after[p]) {
			edits = append(edits, edit{path: p, before: before[p], after: after[p]})
		}
	}
	return edits
}
