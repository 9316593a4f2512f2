package gitrepo

import (
	"bufio"
	"context"
	"errors"
	"hash/maphash"
	"io"
	"maps"
	"strings"
)

// merge has the three sides of each file that the sandbox changed, and that the checkout does not have so already.
type merge struct {
	work               *Work
	tree               *workingTree
	base, ours, theirs map[string]*blob
}

func newMerge(w *Work, earlier *Tree, tree *workingTree) (*merge, error) {
	changes, err := w.finalChanges()
	if err != nil {
		return nil, err
	}
	applied := &changeSet{blobs: map[string]*blob{}}
	if earlier != nil {
		applied, err = w.changesIn(earlier)
		if err != nil {
			return nil, err
		}
	}
	m := &merge{work: w, tree: tree, base: map[string]*blob{}, ours: map[string]*blob{}, theirs: map[string]*blob{}}
	paths := maps.Clone(changes.blobs)
	maps.Copy(paths, applied.blobs)
	for p := range paths {
		ours, err := tree.read(p)
		if err != nil {
			return nil, err
		}
		theirs := w.version(changes, p)
		if !tree.hasModes {
			ours = withModeOf(ours, w.Packed.files[p].blob())
			theirs = withModeOf(theirs, ours)
		}
		m.ours[p] = ours
		m.theirs[p] = theirs
	}
	kept, err := m.showsAnyOf(applied)
	if err != nil {
		return nil, err
	}
	for p, ours := range m.ours {
		// Work that was applied earlier is the base, unless the user has thrown it away: all of it, or this file's.
		base := w.Packed.files[p].blob()
		if kept && !ours.equal(base) {
			base = w.version(applied, p)
		}
		if theirs := m.theirs[p]; theirs.equal(base) || theirs.equal(ours) {
			delete(m.ours, p)
			delete(m.theirs, p)
			continue
		}
		m.base[p] = base
	}
	return m, nil
}

// showsAnyOf reports whether some file of the checkout is at least as like what was applied as what was packed.
func (m *merge) showsAnyOf(applied *changeSet) (bool, error) {
	for p, after := range applied.blobs {
		ours, before := m.ours[p], m.work.Packed.files[p].blob()
		if ours.equal(before) {
			continue
		}
		toAfter, err := distance(ours, after)
		if err != nil {
			return false, err
		}
		toBefore, err := distance(ours, before)
		if err != nil {
			return false, err
		}
		if toAfter <= toBefore {
			return true, nil
		}
	}
	return false, nil
}

// withModeOf returns b with the mode of another file, if both are regular files.
func withModeOf(b, other *blob) *blob {
	if b == nil || other == nil || b.mode == modeSymlink || other.mode == modeSymlink {
		return b
	}
	return &blob{mode: other.mode, sum: b.sum, content: b.content}
}

// distance counts the lines that are in only one of two files, wherever in them they are.
func distance(a, b *blob) (int, error) {
	seed := maphash.MakeSeed()
	surplus := map[uint64]int{}
	count := func(content io.Reader, step int) error {
		for lines := bufio.NewReader(content); ; {
			line, err := lines.ReadSlice('\n')
			surplus[maphash.Bytes(seed, line)] += step
			if errors.Is(err, io.EOF) {
				return nil
			}
			if err != nil && !errors.Is(err, bufio.ErrBufferFull) {
				return err
			}
		}
	}
	if err := count(a.open(), 1); err != nil {
		return 0, err
	}
	if err := count(b.open(), -1); err != nil {
		return 0, err
	}
	total := 0
	for _, n := range surplus {
		total += max(n, -n)
	}
	return total, nil
}

// resolve returns the edits that bring the work in, or else the files that conflict.
func (m *merge) resolve(ctx context.Context) (edits []edit, conflicts []string, err error) {
	overlaps, missing := false, false
	for p, ours := range m.ours {
		if !ours.equal(m.base[p]) {
			overlaps = true
			missing = missing || ours == nil
		}
	}
	if !overlaps {
		return editsBetween(m.ours, m.theirs), nil, nil
	}
	if missing {
		if err := m.addNewFiles(ctx); err != nil {
			return nil, nil, err
		}
	}
	return m.resolveWithGit(ctx)
}

// addNewFiles adds the files that the user has made since the run started, to which others may have been renamed.
func (m *merge) addNewFiles(ctx context.Context) error {
	out, err := m.tree.checkout.git.output(ctx, "ls-files", "-z", "--cached", "--others", "--exclude-standard")
	if err != nil {
		return err
	}
	for _, p := range records(out) {
		_, known := m.ours[p]
		// A file that the sandbox has too is no rename of the user's.
		if known || strings.HasSuffix(p, "/") || m.work.Packed.files[p].exists() || m.work.Final.files[p].exists() {
			continue
		}
		m.ours[p], err = m.tree.read(p)
		if err != nil {
			return err
		}
	}
	return nil
}

// resolveWithGit has git merge the three sides, which it does line by line, and across renames.
func (m *merge) resolveWithGit(ctx context.Context) (edits []edit, conflicts []string, err error) {
	s, err := newScratch(m.work.Final.reader.tempDir, formatSHA1)
	if err != nil {
		return nil, nil, err
	}
	defer s.remove()
	base, err := s.writeBlobs(ctx, m.base)
	if err != nil {
		return nil, nil, err
	}
	theirs, err := s.writeBlobs(ctx, m.theirs)
	if err != nil {
		return nil, nil, err
	}
	ours, err := s.writeBlobs(ctx, m.ours) // last, as the merge starts from the index
	if err != nil {
		return nil, nil, err
	}
	_, err = s.output(ctx, "merge-recursive", base, "--", ours, theirs)
	if exitedWith(err, 1) {
		conflicts, err = m.conflictsIn(ctx, s)
		return nil, conflicts, err
	}
	if err != nil {
		return nil, nil, err
	}
	merged, err := m.mergedIn(ctx, s)
	if err != nil {
		return nil, nil, err
	}
	return editsBetween(m.ours, merged), nil, checkNames(merged)
}

func (m *merge) conflictsIn(ctx context.Context, s *scratch) ([]string, error) {
	out, err := s.output(ctx, "ls-files", "-z", "--unmerged")
	if err != nil {
		return nil, err
	}
	var conflicts []string
	for _, line := range records(out) {
		_, p, _ := strings.Cut(line, "\t")
		// Where a directory is in a file's way, git moves the file to its name, a tilde and its side's name.
		if _, known := m.ours[p]; !known && strings.Contains(p, "~") {
			p = p[:strings.LastIndexByte(p, '~')]
		}
		conflicts = append(conflicts, p)
	}
	if len(conflicts) == 0 {
		return nil, errors.New("git could not merge the files, and names none; --branch takes the work without a merge")
	}
	return conflicts, nil
}

// mergedIn returns the files in the index of a scratch repository.
func (m *merge) mergedIn(ctx context.Context, s *scratch) (map[string]*blob, error) {
	known := map[treeEntry]*blob{}
	for _, side := range []map[string]*blob{m.ours, m.theirs} {
		for _, b := range side {
			if b == nil {
				continue
			}
			id, err := s.format.blobID(b.open())
			if err != nil {
				return nil, err
			}
			known[treeEntry{mode: b.mode, id: id}] = b
		}
	}
	tree, err := s.output(ctx, "write-tree")
	if err != nil {
		return nil, err
	}
	entries, err := s.readTree(ctx, tree)
	if err != nil {
		return nil, err
	}
	merged := map[string]*blob{}
	for p, e := range entries {
		merged[p] = known[e]
		if merged[p] != nil {
			continue
		}
		merged[p], err = m.tree.spool.add(e.mode, func(w io.Writer) error {
			return s.stream(ctx, nil, w, "cat-file", "blob", e.id)
		})
		if err != nil {
			return nil, err
		}
	}
	return merged, nil
}
