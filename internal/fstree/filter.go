package fstree

// Filter says what a scan leaves out.
type Filter struct {
	// Foreign matches what belongs to the runtime or the host. A scan does not look at it.
	Foreign Excludes
	// Unsaved matches what the user chose not to save. A scan notes each match as an Omission.
	Unsaved Excludes
}

// Omission is a file that Filter.Unsaved matched, with all that is below it.
type Omission struct {
	Name string
	// Mark is a fingerprint, which differs between two scans if the source saw a
	// change. It is Written if the source knows of a change without that.
	Mark uint64
}

// Written is the Mark of a file that is known to have been written since the first scan.
const Written = 0

// Omissions returns the mark of everything that was left out below n, by its path.
func (n *Node) Omissions() map[string]uint64 {
	marks := map[string]uint64{}
	if n != nil {
		n.addOmissions(".", marks)
	}
	return marks
}

func (n *Node) addOmissions(p string, marks map[string]uint64) {
	for _, omission := range n.Omitted {
		marks[Join(p, omission.Name)] = omission.Mark
	}
	for _, child := range n.Children {
		if child.Kind == Dir {
			child.addOmissions(Join(p, child.Name), marks)
		}
	}
}
