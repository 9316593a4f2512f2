package gitrepo

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"

	"github.com/belay-run/belay/internal/fstree"
)

// write makes the edits, or none of them. Each file is replaced at once, so after a crash every file is whole, and
// applying again finishes the job.
func (t *workingTree) write(edits []edit) error {
	// Deletions come first, as they may make room.
	var deletions, others []edit
	for _, e := range edits {
		if e.after == nil {
			deletions = append(deletions, e)
		} else {
			others = append(others, e)
		}
	}
	ordered := slices.Concat(deletions, others)
	for i, e := range ordered {
		err := t.makeEdit(e)
		if err == nil {
			continue
		}
		if undoErr := t.undo(ordered[:i]); undoErr != nil {
			return fmt.Errorf("cannot change %s: %w; and not all the files before it could be put back: %w", e.path, err, undoErr)
		}
		t.prune(path.Dir(e.path))
		return fmt.Errorf("cannot change %s, so nothing was changed: %w", e.path, err)
	}
	for _, e := range deletions {
		t.prune(path.Dir(e.path))
	}
	return nil
}

func (t *workingTree) makeEdit(e edit) error {
	info, at, err := t.lstat(e.path)
	if err != nil {
		return err
	}
	if e.before == nil && info != nil && info.IsDir() {
		if err := t.removeEmptyDirs(e.path); err != nil {
			return err
		}
		info = nil
	}
	if e.before == nil && info != nil {
		return fmt.Errorf("%s is in its way", at)
	}
	if e.before != nil && (at != e.path || !unchanged(t.seen[e.path], info)) {
		return errors.New("it was edited just now; try again")
	}
	return t.put(e.path, e.after)
}

func (t *workingTree) undo(done []edit) error {
	var errs []error
	for _, e := range slices.Backward(done) {
		errs = append(errs, t.put(e.path, e.before))
		if e.before == nil {
			t.prune(path.Dir(e.path))
		}
	}
	return errors.Join(errs...)
}

func (t *workingTree) removeEmptyDirs(top string) error {
	_, dirs, err := t.walk(top)
	if err != nil {
		return err
	}
	for _, dir := range dirs {
		if err := t.root.Remove(dir); err != nil {
			return err
		}
	}
	return nil
}

// prune removes a directory and those above it, as long as they are empty. Like git, it spares the current one.
func (t *workingTree) prune(dir string) {
	current, _ := t.checkout.inside(".")
	for ; dir != "." && !fstree.Within(current, dir); dir = path.Dir(dir) {
		info, at, err := t.lstat(dir)
		if err != nil || info != nil && (at != dir || !info.IsDir()) {
			return
		}
		if info != nil && t.root.Remove(dir) != nil {
			return
		}
	}
}

// put replaces the file at p, or removes it if b is nil.
func (t *workingTree) put(p string, b *blob) error {
	if b == nil {
		return t.root.Remove(p)
	}
	dir, err := t.makeDir(path.Dir(p))
	if err != nil {
		return err
	}
	old := t.seen[p]
	temp := path.Join(path.Dir(p), ".belay-"+rand.Text())
	if b.mode == modeSymlink {
		err = t.createLink(temp, b)
	} else {
		err = t.createFile(temp, b, old)
	}
	if err == nil {
		if old == nil {
			old = dir
		}
		t.giveToOwnerOf(temp, old)
		err = t.root.Rename(temp, p)
	}
	if err != nil {
		_ = t.root.Remove(temp)
	}
	return err
}

func (t *workingTree) makeDir(dir string) (fs.FileInfo, error) {
	if dir == "." {
		return t.root.Lstat(dir)
	}
	parent, err := t.makeDir(path.Dir(dir))
	if err != nil {
		return nil, err
	}
	err = t.root.Mkdir(dir, 0o777)
	if err == nil {
		t.giveToOwnerOf(dir, parent)
	} else if !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	info, err := t.root.Lstat(dir)
	if err == nil && !info.IsDir() {
		return nil, fmt.Errorf("%s is not a directory", dir)
	}
	return info, err
}

func (t *workingTree) createLink(p string, b *blob) error {
	target, err := io.ReadAll(b.open())
	if err != nil {
		return err
	}
	return t.root.Symlink(string(target), p)
}

// createFile writes a file with the permissions of the one that it replaces, or else with those that the umask gives.
func (t *workingTree) createFile(p string, b *blob, old fs.FileInfo) error {
	perm := fs.FileMode(0o666)
	if b.mode == modeExecutable {
		perm = 0o777
	}
	f, err := t.root.OpenFile(p, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
	if err != nil {
		return err
	}
	defer f.Close()
	if old != nil && old.Mode().IsRegular() && t.hasModes {
		if err := f.Chmod(permissionsFor(b.mode, old.Mode().Perm())); err != nil {
			return err
		}
	}
	if _, err := io.Copy(f, b.open()); err != nil {
		return err
	}
	// The file that this replaces may have held the only copy of the user's edits.
	if old != nil {
		if err := f.Sync(); err != nil {
			return err
		}
	}
	return f.Close()
}

// permissionsFor changes a file's permissions as little as it takes to give it one of git's modes.
func permissionsFor(mode uint32, perm fs.FileMode) fs.FileMode {
	switch {
	case fileMode(uint32(perm)) == mode:
		return perm
	case mode == modeExecutable:
		return perm | 0o100 | perm&0o044>>2
	default:
		return perm &^ 0o111
	}
}

// giveToOwnerOf keeps the files of a checkout with their owner when belay runs as root, as under sudo.
func (t *workingTree) giveToOwnerOf(p string, model fs.FileInfo) {
	if uid, gid, ok := ownerOf(model); ok {
		_ = t.root.Lchown(p, uid, gid) // not every file system has owners
	}
}
