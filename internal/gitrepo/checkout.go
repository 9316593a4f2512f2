package gitrepo

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// Checkout is a working tree of the user's.
type Checkout struct {
	// Root is the absolute path of its top, without symbolic links.
	Root string
	// Subdir is the directory that it was opened at, relative to Root. It is "." for the top.
	Subdir string

	git git
	// gitDir is the working tree's own git directory, and commonDir the one that it shares with other worktrees.
	gitDir, commonDir string
	format            objectFormat
	config            config
}

// Open finds the working tree that holds a file or directory.
func Open(ctx context.Context, path string) (*Checkout, error) {
	dir, err := realDir(path)
	if err != nil {
		return nil, invalid("cannot read %s: %w", path, err)
	}
	c := new(Checkout)
	c.Root, err = userGit(dir).output(ctx, "rev-parse", "--show-toplevel")
	if failure, ok := errors.AsType[*gitError](err); ok {
		if strings.Contains(failure.message, "not a git repository (or any") {
			return nil, invalid("%s is not in a git repository; run git init there, or use copy", path)
		}
		return nil, invalid("git finds no working tree at %s: %s", path, failure.message)
	}
	if err != nil {
		return nil, err
	}
	c.git = userGit(c.Root)
	prefix, err := userGit(dir).output(ctx, "rev-parse", "--show-prefix")
	if err != nil {
		return nil, err
	}
	c.Subdir = filepath.Clean(prefix)
	c.gitDir, err = c.path(ctx, "--git-dir")
	if err != nil {
		return nil, err
	}
	c.commonDir, err = c.path(ctx, "--git-common-dir")
	if err != nil {
		return nil, err
	}
	format, err := c.git.output(ctx, "rev-parse", "--show-object-format")
	if err != nil {
		return nil, err
	}
	c.format = objectFormat(format)
	if c.format != formatSHA1 && c.format != formatSHA256 {
		return nil, invalid("git names the objects of %s by %q, which belay does not know; use git 2.30 or later", path, format)
	}
	c.config, err = readConfig(ctx, c.git)
	if err != nil {
		return nil, err
	}
	return c, nil
}

// realDir returns the directory that path is, or is in, as an absolute path without symbolic links.
func realDir(path string) (string, error) {
	info, err := os.Stat(path)
	if err != nil {
		return "", errors.Unwrap(err)
	}
	if !info.IsDir() {
		path = filepath.Dir(path)
	}
	path, err = filepath.Abs(path)
	if err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(path)
}

// Locate is a quick Open that needs no git program: it looks upwards from dir for a .git.
// The root is empty if there is none.
func Locate(dir string) (root, subdir string) {
	dir, err := realDir(dir)
	if err != nil {
		return "", "."
	}
	for root = dir; !hasGit(root); root = filepath.Dir(root) {
		if root == filepath.Dir(root) {
			return "", "."
		}
	}
	subdir, _ = below(root, dir)
	return root, subdir
}

func hasGit(dir string) bool {
	_, err := os.Lstat(filepath.Join(dir, ".git"))
	return err == nil
}

// below returns the way from root to path, if path is root or is inside it.
func below(root, path string) (string, bool) {
	rel, err := filepath.Rel(root, path)
	return rel, err == nil && filepath.IsLocal(rel)
}

// inside returns the way from the checkout's top to a path of the host, if that is strictly inside it.
func (c *Checkout) inside(path string) (string, bool) {
	resolved, err := filepath.EvalSymlinks(path)
	if err == nil {
		path = resolved
	}
	path, err = filepath.Abs(path)
	if err != nil {
		return "", false
	}
	rel, ok := below(c.Root, path)
	return rel, ok && rel != "."
}

// path asks git rev-parse for a path, and makes it absolute.
func (c *Checkout) path(ctx context.Context, args ...string) (string, error) {
	p, err := c.git.output(ctx, append([]string{"rev-parse"}, args...)...)
	return c.absolute(p), err
}

func (c *Checkout) absolute(p string) string {
	if filepath.IsAbs(p) {
		return p
	}
	return filepath.Join(c.Root, p)
}

// Head returns the commit that is checked out. It is empty if there is none yet.
func (c *Checkout) Head(ctx context.Context) (string, error) {
	return c.git.optional(ctx, "rev-parse", "--quiet", "--verify", "HEAD^{commit}")
}

// Has reports whether the repository holds a commit.
func (c *Checkout) Has(ctx context.Context, commit string) bool {
	if !c.format.valid(commit) {
		return false
	}
	_, err := c.git.output(ctx, "cat-file", "-e", commit+"^{commit}")
	return err == nil
}

// submodule opens the checkout whose top is at p. It returns nil if there is none, as for a submodule that has not
// been initialized.
func (c *Checkout) submodule(ctx context.Context, p string) (*Checkout, error) {
	dir := filepath.Join(c.Root, p)
	if !hasGit(dir) {
		return nil, nil
	}
	inner, err := Open(ctx, dir)
	if err != nil || inner.Root != dir {
		return nil, err
	}
	return inner, nil
}

// readOptional returns a file's content, or nothing if there is no such file.
func readOptional(file string) (string, error) {
	data, err := os.ReadFile(file)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	return string(data), err
}
