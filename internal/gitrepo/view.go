package gitrepo

import (
	"path"
	"slices"
	"strings"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/ignore"
)

// View tells which files of a tree git would see.
type View struct {
	// subdir is where in its repository the tree is.
	subdir string
	// rules has the ignore rules of each repository, by its directory. Those of one do not reach into another.
	rules map[string]*ignore.Matcher
	// index has the entries of all the tree's indexes.
	index map[string]indexEntry
	// kept has paths that count as tracked though they are in no index now.
	kept map[string]bool
}

// View reads the tree's ignore files and indexes. A file that was tracked in the tree before is not ignored either,
// so that its deletion is seen. A tree that Pack sent has the repositories that Pack returned. One that is a plain
// copy may have surroundings.
func (t *Tree) View(before *Tree, repositories []string, around *Surroundings) (*View, error) {
	if around == nil {
		around = &Surroundings{subdir: "."}
	}
	v := &View{subdir: around.subdir, rules: map[string]*ignore.Matcher{".": around.matcher()}, kept: map[string]bool{}}
	for _, p := range around.tracked {
		v.kept[p] = true
	}
	for _, dir := range repositories {
		if dir != "." {
			v.rules[dir] = new(ignore.Matcher)
		}
	}
	for dir, rules := range v.rules {
		gitDir, err := t.gitDirOf(dir)
		if err != nil {
			return nil, err
		}
		source := t
		if gitDir == "" {
			source = before // a step has removed .git, and with it the user's own rules
		}
		text, err := source.gitText(dir, "info/exclude")
		if err != nil {
			return nil, err
		}
		_, top := v.rulesFor(dir)
		rules.Add(top, text)
	}
	for _, dir := range t.dirsWith(".gitignore") {
		if v.matches(dir, true) {
			continue
		}
		text, err := t.text(fstree.Join(dir, ".gitignore"))
		if err != nil {
			return nil, err
		}
		rules, name := v.rulesFor(dir)
		rules.Add(name, text)
	}
	earlier, err := v.indexesOf(before)
	if err != nil {
		return nil, err
	}
	for p := range earlier {
		v.kept[p] = true
	}
	v.index, err = v.indexesOf(t)
	return v, err
}

// indexesOf joins the indexes of a tree's repositories, but for those in ignored directories.
func (v *View) indexesOf(t *Tree) (map[string]indexEntry, error) {
	all := map[string]indexEntry{}
	for _, dir := range slices.Concat(t.dirsWith(".git"), t.dirsWith(".git/HEAD")) {
		if v.matches(dir, true) {
			continue
		}
		entries, err := t.indexOf(dir)
		if err != nil {
			return nil, err
		}
		for _, e := range entries {
			all[e.path] = e
		}
	}
	return all, nil
}

// dirsWith lists the directories that have a file of some name, each before those inside it.
func (t *Tree) dirsWith(name string) []string {
	var dirs []string
	for p := range t.files {
		if p == name {
			dirs = append(dirs, ".")
		} else if dir, ok := strings.CutSuffix(p, "/"+name); ok {
			dirs = append(dirs, dir)
		}
	}
	slices.SortFunc(dirs, fstree.Compare)
	return dirs
}

// repositoryOf returns the top of the innermost repository that is at p or holds it.
func (v *View) repositoryOf(p string) string {
	for v.rules[p] == nil {
		p = path.Dir(p)
	}
	return p
}

// matches applies the rules alone, whatever is tracked.
func (v *View) matches(p string, isDir bool) bool {
	rules, name := v.rulesFor(p)
	return rules.Ignores(name, isDir)
}

// rulesFor returns the rules of the repository that holds p, and p's path in that repository.
func (v *View) rulesFor(p string) (*ignore.Matcher, string) {
	top := v.repositoryOf(p)
	if top == "." {
		return v.rules[top], path.Join(v.subdir, p)
	}
	return v.rules[top], fstree.Rebase(p, top, ".")
}

// Ignores reports whether git would pass over the file at a clean path from the tree's top.
func (v *View) Ignores(p string) bool {
	_, tracked := v.index[p]
	return !tracked && !v.kept[p] && v.matches(p, false)
}

// IgnoresDir reports whether the rules leave out a whole directory.
func (v *View) IgnoresDir(p string) bool { return v.matches(p, true) }

// isSparse reports whether a sparse checkout leaves out a path, so that it is no deletion if the file is not there.
func (v *View) isSparse(p string) bool {
	for ; p != "."; p = path.Dir(p) {
		if v.index[p].skipWorktree {
			return true
		}
	}
	return false
}

// inGitDir reports whether a path is a .git, or is inside one.
func inGitDir(p string) bool { return strings.Contains("/"+p+"/", "/.git/") }
