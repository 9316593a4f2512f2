package fstree

// linkGroups maps each name of a hard-linked file to all of its names, sorted.
type linkGroups map[string][]string

func findLinks(tree *Node) linkGroups {
	if tree == nil || !tree.Linked {
		return nil
	}
	byInode := map[Inode][]string{}
	tree.Walk(".", func(p string, n *Node) bool {
		if n.Linked && n.Kind != Dir {
			byInode[n.Stamp.Inode] = append(byInode[n.Stamp.Inode], p)
		}
		return n.Linked
	})
	groups := linkGroups{}
	for _, names := range byInode {
		for _, p := range names {
			groups[p] = names
		}
	}
	return groups
}

// first returns the name under which the content at p is stored.
func (g linkGroups) first(p string) string {
	if names := g[p]; names != nil {
		return names[0]
	}
	return p
}

// affected returns the files that must be saved again, beyond those in changed,
// so that no link points out of its own layer or at a file that a later layer replaced.
func (g linkGroups) affected(changed []change, before linkGroups, tree *Node) []change {
	if len(g) == 0 && len(before) == 0 {
		return nil
	}
	listed := make(map[string]bool, len(changed))
	for _, c := range changed {
		listed[c.path] = true
	}
	var more []change
	add := func(p string) {
		if n := tree.Find(p); !listed[p] && n != nil && n.Kind != Dir && n.Kind != Whiteout {
			listed[p] = true
			more = append(more, change{path: p, node: n})
		}
	}
	for _, groups := range []linkGroups{before, g} {
		for p := range groups {
			if before.first(p) != g.first(p) {
				add(p)
			}
		}
	}
	touched := map[string]bool{}
	for p, names := range g {
		if listed[p] {
			touched[names[0]] = true
		}
	}
	for first := range touched {
		for _, p := range g[first] {
			add(p)
		}
	}
	return more
}
