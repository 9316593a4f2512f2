package gitrepo

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"strings"
)

// workingTree reads and writes a checkout's files. It never goes through a symbolic link.
type workingTree struct {
	checkout *Checkout
	root     *os.Root
	spool    *spool
	// hasModes is false where git takes no notice of which files are executable.
	hasModes bool
	// seen has each file as it was when it was read.
	seen map[string]fs.FileInfo
	// names has the names in each directory that has been listed.
	names map[string]map[string]bool
}

func (c *Checkout) openWorkingTree(spool *spool) (*workingTree, error) {
	root, err := os.OpenRoot(c.Root)
	if err != nil {
		return nil, err
	}
	return &workingTree{
		checkout: c,
		root:     root,
		spool:    spool,
		hasModes: !c.config.isOff("core.filemode"),
		seen:     map[string]fs.FileInfo{},
		names:    map[string]map[string]bool{},
	}, nil
}

// lstat returns what is at p or, if something other than a directory is on the way, that thing and its path.
// It returns nil if nothing is there.
func (t *workingTree) lstat(p string) (info fs.FileInfo, at string, err error) {
	for name := range strings.SplitSeq(p, "/") {
		at = path.Join(at, name)
		info, err = t.root.Lstat(at)
		if errors.Is(err, fs.ErrNotExist) {
			return nil, at, nil
		}
		if err != nil || !info.IsDir() {
			break
		}
	}
	return info, at, err
}

// hasOtherCase reports whether the file at p has a name in another case, which the file system takes for the same.
func (t *workingTree) hasOtherCase(p string) (bool, error) {
	dir := path.Dir(p)
	if t.names[dir] == nil {
		entries, err := fs.ReadDir(t.root.FS(), dir)
		if errors.Is(err, fs.ErrInvalid) { // its path is not UTF-8, which no such file system allows
			return false, nil
		}
		if err != nil {
			return false, err
		}
		t.names[dir] = map[string]bool{}
		for _, entry := range entries {
			t.names[dir][entry.Name()] = true
		}
	}
	if t.names[dir][path.Base(p)] {
		return false, nil
	}
	for name := range t.names[dir] {
		if strings.EqualFold(name, path.Base(p)) {
			return true, nil
		}
	}
	return false, nil
}

// read returns the regular file or the symbolic link at p, or nil if there is neither.
func (t *workingTree) read(p string) (*blob, error) {
	info, at, err := t.lstat(p)
	if info == nil || at != p || err != nil {
		return nil, err
	}
	isLink := info.Mode().Type() == fs.ModeSymlink
	if !isLink && !info.Mode().IsRegular() {
		return nil, nil
	}
	other, err := t.hasOtherCase(p)
	if other || err != nil {
		return nil, err
	}
	t.seen[p] = info
	if isLink {
		target, err := t.root.Readlink(p)
		return linkBlob(target), err
	}
	f, err := t.root.Open(p)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return t.spool.copy(fileMode(uint32(info.Mode().Perm())), f)
}

// obstacles lists the new files that something is in the way of: a directory with other files in it, or a file or
// a link where a directory must be.
func (t *workingTree) obstacles(edits []edit) ([]string, error) {
	deleted := map[string]bool{} // in lower case, as a file may be renamed to another
	for _, e := range edits {
		if e.after == nil {
			deleted[strings.ToLower(e.path)] = true
		}
	}
	var blocked []string
	for _, e := range edits {
		if e.before != nil {
			continue
		}
		info, at, err := t.lstat(e.path)
		if err != nil {
			return nil, err
		}
		if info == nil {
			continue
		}
		inTheWay := []string{at}
		if info.IsDir() {
			inTheWay, _, err = t.walk(at)
			if err != nil {
				return nil, err
			}
		}
		for _, p := range inTheWay {
			if !deleted[strings.ToLower(p)] {
				blocked = append(blocked, e.path)
				break
			}
		}
	}
	return blocked, nil
}

// walk lists the files below a directory, and the directories, each of those before its parent.
func (t *workingTree) walk(dir string) (files, dirs []string, err error) {
	f, err := t.root.Open(dir)
	if err != nil {
		return nil, nil, err
	}
	defer f.Close()
	entries, err := f.ReadDir(0)
	if err != nil {
		return nil, nil, err
	}
	for _, entry := range entries {
		p := path.Join(dir, entry.Name())
		if !entry.IsDir() {
			files = append(files, p)
			continue
		}
		innerFiles, innerDirs, err := t.walk(p)
		if err != nil {
			return nil, nil, err
		}
		files = append(files, innerFiles...)
		dirs = append(dirs, innerDirs...)
	}
	return files, append(dirs, dir), nil
}
