package gitrepo

import (
	"maps"
	"path"
	"slices"

	"github.com/belay-run/belay/internal/fstree"
)

// Work is what the steps of a run have made of a checkout.
type Work struct {
	// Packed is what Pack sent, and Repositories is what it returned.
	Packed       *Tree
	Repositories []string
	// Initial is the sandbox before its first step. It can also have files from its image, its setup and its
	// copies, which are not the steps' work.
	Initial *Tree
	// Final is the sandbox whose work is wanted.
	Final *Tree
	// Warn hears of what cannot be brought out.
	Warn func(format string, args ...any)
}

// changeSet is how a sandbox's files differ from those that were packed.
type changeSet struct {
	view *View
	// blobs has each file that differs. It is nil for one that was deleted.
	blobs map[string]*blob
	// uninitialized has the submodules that did not go in, and yet have files.
	uninitialized map[string]bool
}

func (w *Work) check() error {
	dir := fstree.Abs(w.Packed.reader.dir)
	if w.Final.files == nil {
		return invalid("the sandbox no longer has the directory %s; choose an earlier step", dir)
	}
	for p := range w.Packed.files {
		if w.Initial.files[p].exists() {
			return nil
		}
	}
	return invalid("the sandbox's snapshots do not hold %s, as it is excluded, a link or a lab's volume; "+
		"take the files with belay cp", dir)
}

// packedIndex joins the indexes that were packed.
func (w *Work) packedIndex() (map[string]indexEntry, error) {
	all := map[string]indexEntry{}
	for _, dir := range w.Repositories {
		entries, err := w.Packed.indexOf(dir)
		if err != nil {
			return nil, err
		}
		for _, e := range entries {
			all[e.path] = e
		}
	}
	return all, nil
}

// changesIn compares a tree of the sandbox with what was packed. It loads the packed side of each change too.
func (w *Work) changesIn(t *Tree) (*changeSet, error) {
	view, err := t.View(w.Packed, w.Repositories, nil)
	if err != nil {
		return nil, err
	}
	index, err := w.packedIndex()
	if err != nil {
		return nil, err
	}
	format, err := w.Packed.formatOf(".")
	if err != nil {
		return nil, err
	}
	changes := &changeSet{view: view, blobs: map[string]*blob{}, uninitialized: map[string]bool{}}
	paths := w.touchedPaths(t, changes, index)
	var files []file
	for _, p := range paths {
		files = append(files, t.files[p], w.Initial.files[p], w.Packed.files[p])
	}
	if err := t.reader.load(files); err != nil {
		return nil, err
	}
	for _, p := range paths {
		now := t.files[p].blob()
		if now.equal(w.Initial.files[p].blob()) || now.equal(w.Packed.files[p].blob()) {
			continue
		}
		// The committed form of a file is no change to it. That is what git writes when a sparse checkout is
		// widened, or when it lacks a filter such as LFS.
		e := index[p]
		if now != nil && now.mode == e.mode && (e.seconds != 0 || e.skipWorktree && !w.Packed.files[p].exists()) {
			id, err := format.blobID(now.open())
			if err != nil {
				return nil, err
			}
			if id == e.id {
				continue
			}
		}
		changes.blobs[p] = now
	}
	return changes, nil
}

// touchedPaths lists the files that git would see and that a step may have changed.
func (w *Work) touchedPaths(t *Tree, changes *changeSet, packedIndex map[string]indexEntry) []string {
	view := changes.view
	all := maps.Clone(w.Initial.files)
	maps.Copy(all, t.files)
	var paths []string
	for p := range all {
		if t.files[p] == w.Initial.files[p] || inGitDir(p) || view.Ignores(p) && !w.Packed.files[p].exists() {
			continue
		}
		if !t.files[p].exists() && (view.isSparse(p) || w.isDeinitialized(t, view, view.repositoryOf(p))) {
			continue
		}
		if dir := gitlinkAbove(p, packedIndex); dir != "" && !slices.Contains(w.Repositories, dir) &&
			view.index[dir].mode == modeGitlink {
			changes.uninitialized[dir] = true
			continue
		}
		paths = append(paths, p)
	}
	return paths
}

// isDeinitialized reports whether dir is still a submodule in a tree, and is no longer checked out.
func (w *Work) isDeinitialized(t *Tree, view *View, dir string) bool {
	if dir == "." || t.files[dir+"/.git"].exists() || t.files[dir+"/.git/HEAD"].exists() {
		return false
	}
	return view.index[dir].mode == modeGitlink || w.isDeinitialized(t, view, view.repositoryOf(path.Dir(dir)))
}

// gitlinkAbove returns the innermost submodule that holds p, or nothing.
func gitlinkAbove(p string, index map[string]indexEntry) string {
	for dir := path.Dir(p); dir != "."; dir = path.Dir(dir) {
		if index[dir].mode == modeGitlink {
			return dir
		}
	}
	return ""
}

// finalChanges is changesIn for the final tree, after checks.
func (w *Work) finalChanges() (*changeSet, error) {
	if err := w.check(); err != nil {
		return nil, err
	}
	changes, err := w.changesIn(w.Final)
	if err != nil {
		return nil, err
	}
	for _, dir := range slices.Sorted(maps.Keys(changes.uninitialized)) {
		w.Warn("the submodule %s was not checked out when the run started, so its files stay out; belay cp takes them", dir)
	}
	return changes, checkNames(changes.blobs)
}

// version returns a file as the changes leave it. The packed file must have been loaded.
func (w *Work) version(changes *changeSet, p string) *blob {
	if b, changed := changes.blobs[p]; changed {
		return b
	}
	return w.Packed.files[p].blob()
}

// Moved lists the repositories in which the sandbox has another commit checked out than it got.
func (w *Work) Moved() []string {
	var dirs []string
	for _, dir := range w.Repositories {
		// A HEAD that cannot be read has no commits to tell of.
		before, _ := w.Packed.headOf(dir)
		now, _ := w.Final.headOf(dir)
		if now != "" && now != before {
			dirs = append(dirs, dir)
		}
	}
	return dirs
}
