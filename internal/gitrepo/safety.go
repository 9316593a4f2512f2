package gitrepo

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/hostfs"
)

// canonicalName returns a name as a file system of macOS or Windows could take it: in lower case, without the
// characters that HFS+ skips, and without the stream, dots and spaces that NTFS allows at its end.
func canonicalName(name string) string {
	name = strings.Map(func(r rune) rune {
		if r >= 0x200c && r <= 0x200f || r >= 0x202a && r <= 0x202e || r >= 0x206a && r <= 0x206f || r == 0xfeff {
			return -1
		}
		return r
	}, name)
	name, _, _ = strings.Cut(name, ":")
	return strings.ToLower(strings.TrimRight(name, ". "))
}

func isGitmodules(p string) bool {
	name := canonicalName(path.Base(p))
	return name == ".gitmodules" || strings.HasPrefix(name, "gitmod~") || strings.HasPrefix(name, "gi7eba~")
}

// checkName says why a file from a sandbox cannot be in a checkout, if it cannot.
func checkName(p string, mode uint32) string {
	if !filepath.IsLocal(p) || path.Clean(p) != p {
		return "leads outside the checkout"
	}
	for name := range strings.FieldsFuncSeq(p, func(r rune) bool { return r == '/' || r == '\\' }) {
		if name = canonicalName(name); name == ".git" || name == "git~1" {
			return "is another spelling of .git on some file systems"
		}
	}
	if mode == modeSymlink && isGitmodules(p) {
		return "is a symbolic link, which git does not allow there"
	}
	return ""
}

func checkNames(blobs map[string]*blob) error {
	for _, p := range slices.Sorted(maps.Keys(blobs)) {
		if blobs[p] == nil {
			continue
		}
		if reason := checkName(p, blobs[p].mode); reason != "" {
			return invalid("the sandbox's file %q %s, so nothing was changed; "+
				"choose an earlier step, or take single files with belay cp", p, reason)
		}
	}
	return nil
}

// protected returns the paths in the working tree from which the host's git takes settings or programs, each with
// what it is.
func (c *Checkout) protected(ctx context.Context) (map[string]string, error) {
	hooks, err := c.path(ctx, "--git-path", "hooks")
	if err != nil {
		return nil, err
	}
	paths := map[string]string{hooks: "git's hooks", c.gitDir: "the git directory", c.commonDir: "the git directory"}
	for _, s := range c.config {
		if s.file == "" {
			continue
		}
		file := c.absolute(s.file)
		paths[file] = "git's configuration"
		// An included file need not exist yet.
		if (s.section == "include" || s.section == "includeif") && s.name == "path" {
			paths[c.includedFile(file, s.value)] = "git's configuration"
		}
	}
	// A hook can be a link to a script in the working tree.
	scripts, _ := os.ReadDir(hooks) // there may be none
	for _, script := range scripts {
		paths[filepath.Join(hooks, script.Name())] = "git's hooks"
	}
	return paths, nil
}

func (c *Checkout) includedFile(from, value string) string {
	if rest, ok := strings.CutPrefix(value, "~/"); ok {
		return filepath.Join(homeFor(c.Root), rest)
	}
	return hostfs.Beside(from, value)
}

// checkProtected refuses changes that would give a sandbox a say in what the host's git runs.
func (c *Checkout) checkProtected(ctx context.Context, w *Work, edits []edit, stateDir string) error {
	protected := map[string]string{stateDir: "belay's state"}
	for _, dir := range w.Repositories {
		checkout, err := c.submodule(ctx, dir)
		if err != nil {
			return err
		}
		if checkout == nil {
			continue
		}
		paths, err := checkout.protected(ctx)
		if err != nil {
			return err
		}
		maps.Copy(protected, paths)
	}
	inTree := map[string]string{}
	for file, what := range protected {
		if p, ok := c.inside(file); ok {
			inTree[strings.ToLower(p)] = what
		}
	}
	for _, dir := range w.Final.bareRepositories() {
		inTree[strings.ToLower(dir)] = "a git directory"
	}
	for _, e := range edits {
		name := strings.ToLower(e.path)
		for p, what := range inTree {
			// A link in place of a directory on the way would lead git elsewhere.
			if fstree.Within(name, p) || fstree.Below(p, name) && e.after != nil {
				return invalid("the sandbox changed %s, which would be part of %s on this machine, so nothing was "+
					"changed; --branch takes the work without putting it in effect", e.path, what)
			}
		}
	}
	return nil
}

// bareRepositories lists the directories other than .git that git would take for a git directory, and whose
// configuration it would then obey.
func (t *Tree) bareRepositories() []string {
	heads, stores := map[string]bool{}, map[string]bool{}
	for p := range t.files {
		for ; p != "."; p = path.Dir(p) {
			// git does not ask what kind of file each of these is.
			switch strings.ToLower(path.Base(p)) {
			case "head":
				heads[path.Dir(p)] = heads[path.Dir(p)] || t.files[p].exists()
			case "objects", "commondir":
				stores[path.Dir(p)] = true
			}
		}
	}
	var dirs []string
	for dir := range stores {
		if heads[dir] && dir != "." && !inGitDir(dir) {
			dirs = append(dirs, dir)
		}
	}
	return dirs
}

// checkGitmodules has git check each .gitmodules that is to be written, as it would in a fetch.
func checkGitmodules(ctx context.Context, edits []edit, tempDir string) error {
	for _, e := range edits {
		if e.after == nil || !isGitmodules(e.path) {
			continue
		}
		s, err := newScratch(tempDir, formatSHA1)
		if err != nil {
			return err
		}
		_, err = s.writeBlobs(ctx, map[string]*blob{".gitmodules": e.after})
		if err == nil {
			_, err = s.output(ctx, "fsck", "--strict", "--no-dangling", "--no-progress")
		}
		s.remove()
		if failure, ok := errors.AsType[*gitError](err); ok {
			return invalid("git refuses the sandbox's %s, so nothing was changed; choose an earlier step: %s", e.path, failure.message)
		}
		if err != nil {
			return fmt.Errorf("check %s: %w", e.path, err)
		}
	}
	return nil
}
