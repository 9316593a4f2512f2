package gitrepo

import (
	"errors"
	"path"
	"regexp"
	"strings"

	"github.com/belay-run/belay/internal/fstree"
)

// gitDirOf returns the path of the git directory of the repository at dir. It is empty if there is none in the tree.
func (t *Tree) gitDirOf(dir string) (string, error) {
	gitDir := fstree.Join(dir, ".git")
	link, err := t.text(gitDir)
	if err != nil {
		return "", err
	}
	// A submodule's .git can be a file that names the directory. It is only looked up in the tree.
	if target, ok := strings.CutPrefix(strings.TrimSpace(link), "gitdir: "); ok {
		gitDir = path.Join(dir, target)
		if path.IsAbs(target) {
			gitDir = strings.TrimPrefix(path.Clean(target), fstree.Abs(t.reader.dir)+"/")
		}
	}
	if !t.files[gitDir+"/HEAD"].exists() {
		return "", nil
	}
	return gitDir, nil
}

// gitText returns the content of a file in the git directory of the repository at dir. It is empty if there is none.
func (t *Tree) gitText(dir, name string) (string, error) {
	gitDir, err := t.gitDirOf(dir)
	if gitDir == "" || err != nil {
		return "", err
	}
	return t.text(gitDir + "/" + name)
}

var usesSHA256 = regexp.MustCompile(`(?im)^\s*objectformat\s*=\s*"?sha256`)

func (t *Tree) formatOf(dir string) (objectFormat, error) {
	settings, err := t.gitText(dir, "config")
	if usesSHA256.MatchString(settings) {
		return formatSHA256, err
	}
	return formatSHA1, err
}

// indexOf returns the index of the repository at dir, with paths from the tree's top. One that is damaged counts as
// empty, so that the files can still be brought out.
func (t *Tree) indexOf(dir string) ([]indexEntry, error) {
	format, err := t.formatOf(dir)
	if err != nil {
		return nil, err
	}
	data, err := t.gitText(dir, "index")
	if err != nil {
		return nil, err
	}
	entries, err := decodeIndex([]byte(data), format)
	if errors.Is(err, errBadIndex) {
		return nil, nil
	}
	for i, e := range entries {
		// A sparse index has entries for whole directories, which end in a slash.
		entries[i].path = fstree.Join(dir, strings.TrimSuffix(e.path, "/"))
	}
	return entries, err
}

// headOf returns the commit that the repository at dir has checked out. It is empty if there is none.
func (t *Tree) headOf(dir string) (string, error) {
	format, err := t.formatOf(dir)
	if err != nil {
		return "", err
	}
	const mostLinks = 5 // as in git
	name := "HEAD"
	for range mostLinks {
		value, err := t.refOf(dir, name)
		if value == "" || err != nil {
			return "", err
		}
		if format.valid(value) {
			return value, nil
		}
		target, isLink := strings.CutPrefix(value, "ref: ")
		if !isLink || target == "refs/heads/.invalid" { // which stands in for refs in another format
			break
		}
		name = target
	}
	return "", invalid("cannot read HEAD of %s in the sandbox; belay apply without --branch still takes the files",
		path.Join(fstree.Abs(t.reader.dir), dir))
}

func (t *Tree) refOf(dir, name string) (string, error) {
	loose, err := t.gitText(dir, name)
	if loose != "" || err != nil {
		return strings.TrimSpace(loose), err
	}
	packed, err := t.gitText(dir, "packed-refs")
	for line := range strings.SplitSeq(packed, "\n") {
		if id, ok := strings.CutSuffix(line, " "+name); ok {
			return id, nil
		}
	}
	return "", err
}
