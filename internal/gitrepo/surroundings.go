package gitrepo

import (
	"context"
	"path"
	"path/filepath"
	"slices"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/ignore"
)

// Surroundings is what decides whether git ignores the files of a directory, and is not in a plain copy of it.
type Surroundings struct {
	// subdir is the directory's path in its checkout.
	subdir string
	// rules has the user's own, and those of the directories above.
	rules []ignoreFile
	// tracked has paths from the directory.
	tracked []string
}

// ignoreFile is the text of some rules, and the directory that they are for.
type ignoreFile struct{ dir, text string }

// Surroundings returns those of the directory that the checkout was opened at. It returns nil if git ignores that
// whole directory, which is then no part of the project.
func (c *Checkout) Surroundings(ctx context.Context) (*Surroundings, error) {
	s := &Surroundings{subdir: c.Subdir}
	for dir := c.Subdir; dir != "."; {
		dir = path.Dir(dir)
		text, err := readOptional(filepath.Join(c.Root, dir, ".gitignore"))
		if err != nil {
			return nil, err
		}
		s.rules = append(s.rules, ignoreFile{dir: dir, text: text})
	}
	own, err := c.ownRules(ctx, "info/exclude", "core.excludesfile", "ignore")
	if err != nil {
		return nil, err
	}
	s.rules = append(s.rules, ignoreFile{dir: ".", text: own})
	slices.Reverse(s.rules)
	if s.matcher().Ignores(c.Subdir, true) {
		return nil, nil
	}
	entries, err := c.tracked(ctx)
	if err != nil {
		return nil, err
	}
	for _, e := range entries {
		if fstree.Below(e.path, c.Subdir) {
			s.tracked = append(s.tracked, fstree.Rebase(e.path, c.Subdir, "."))
		}
	}
	return s, nil
}

func (s *Surroundings) matcher() *ignore.Matcher {
	m := new(ignore.Matcher)
	for _, file := range s.rules {
		m.Add(file.dir, file.text)
	}
	return m
}
