package gitrepo

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
)

// A working tree's git directory has a file that lists the snapshots that were applied to it. The list is there, and
// not in the store, since it is about the working tree: it moves with that, and holds for a run's forks too.
const (
	appliedFile   = "belay-applied"
	appliedHeader = "belay-applied 1"
	maxApplied    = 1000
)

// Applied returns the snapshots that NoteApplied was told of, oldest first.
func (c *Checkout) Applied() ([]string, error) {
	file := filepath.Join(c.gitDir, appliedFile)
	text, err := readOptional(file)
	if text == "" || err != nil {
		return nil, err
	}
	header, refs, _ := strings.Cut(text, "\n")
	if header != appliedHeader {
		return nil, fmt.Errorf("%s has a format that this belay does not know; upgrade belay, or delete the file", file)
	}
	return strings.Fields(refs), nil
}

// NoteApplied records that the work in a snapshot is in the working tree.
func (c *Checkout) NoteApplied(ref string) error {
	defer c.giveBack()
	refs, err := c.Applied()
	if err != nil {
		return err
	}
	refs = slices.DeleteFunc(refs, func(other string) bool { return other == ref })
	refs = append(refs[max(0, len(refs)+1-maxApplied):], ref)
	return writeWhole(filepath.Join(c.gitDir, appliedFile), terminated(append([]string{appliedHeader}, refs...), "\n"))
}
