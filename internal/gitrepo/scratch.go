package gitrepo

import (
	"context"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/belay-run/belay/internal/ctxio"
)

// scratch is a throwaway repository for handling what comes from a sandbox. It has none of the user's settings, and
// its own overrule any attributes, so nothing that is put in it can name a program to run.
type scratch struct {
	git
	format objectFormat
}

func newScratch(tempDir string, format objectFormat) (*scratch, error) {
	dir, err := os.MkdirTemp(tempDir, "git-")
	if err != nil {
		return nil, err
	}
	dir, err = filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	env := []string{
		"PATH=" + os.Getenv("PATH"), "HOME=" + os.DevNull, "GIT_CONFIG_NOSYSTEM=1", "GIT_ATTR_NOSYSTEM=1",
		"GIT_DIR=" + filepath.Join(dir, ".git"), "GIT_WORK_TREE=" + dir,
	}
	s := &scratch{git: git{dir: dir, env: append(env, quietVariables...)}, format: format}
	settings := newConfig(format).set("core.symlinks", "false").set("core.hookspath", os.DevNull).
		set("merge.directoryrenames", "false").set("gc.auto", "0")
	for name, text := range map[string]string{
		"HEAD":            "ref: refs/heads/scratch\n",
		"config":          settings.text(),
		"info/attributes": "* !merge !diff !eol -text -filter -ident !working-tree-encoding\n",
		"objects/.keep":   "",
		"refs/.keep":      "",
	} {
		if err := s.writeFile(name, strings.NewReader(text)); err != nil {
			s.remove()
			return nil, err
		}
	}
	return s, nil
}

// newBorrowingScratch returns a scratch repository that can read all the objects of a checkout.
func newBorrowingScratch(tempDir string, c *Checkout) (*scratch, error) {
	shallow, err := readOptional(filepath.Join(c.commonDir, "shallow"))
	if err != nil {
		return nil, err
	}
	s, err := newScratch(tempDir, c.format)
	if err != nil {
		return nil, err
	}
	err = borrowObjects(s.objectDir(), c)
	if err == nil && shallow != "" {
		err = s.writeFile("shallow", strings.NewReader(shallow))
	}
	if err != nil {
		s.remove()
		return nil, err
	}
	return s, nil
}

// remove deletes the repository. What it cannot delete goes with the store's other temporary files.
func (s *scratch) remove() { _ = os.RemoveAll(s.dir) }

func (s *scratch) objectDir() string { return filepath.Join(s.dir, ".git", "objects") }

// writeFile writes a file of the git directory. The name must not be a sandbox's choice.
func (s *scratch) writeFile(name string, content io.Reader) error {
	name = filepath.Join(s.dir, ".git", name)
	if err := os.MkdirAll(filepath.Dir(name), 0o700); err != nil {
		return err
	}
	f, err := os.Create(name)
	if err != nil {
		return err
	}
	if _, err := io.Copy(f, content); err != nil {
		_ = f.Close()
		return err
	}
	return f.Close()
}

// treeEntry is a file, a link or a submodule in a git tree.
type treeEntry struct {
	mode uint32
	id   string
}

// storeBlobs stores content as it is, and returns the entries for it. It passes over nil blobs.
func (s *scratch) storeBlobs(ctx context.Context, blobs map[string]*blob) (map[string]treeEntry, error) {
	entries := map[string]treeEntry{}
	for p, b := range blobs {
		if b == nil {
			continue
		}
		id, err := s.format.blobID(b.open())
		if err != nil {
			return nil, err
		}
		entries[p] = treeEntry{mode: b.mode, id: id}
	}
	err := ctxio.Pipe(func(w io.Writer) error {
		for p := range entries {
			header := fmt.Sprintf("blob\ndata %d\n", blobs[p].content.Size())
			if _, err := io.Copy(w, io.MultiReader(strings.NewReader(header), blobs[p].open())); err != nil {
				return err
			}
		}
		return nil
	}, func(r io.Reader) error {
		return s.stream(ctx, r, nil, "fast-import", "--quiet", "--depth=0")
	})
	return entries, err
}

// writeTree makes the index hold just these entries, and returns the ID of their tree.
func (s *scratch) writeTree(ctx context.Context, entries map[string]treeEntry) (string, error) {
	if _, err := s.output(ctx, "read-tree", "--empty"); err != nil {
		return "", err
	}
	var lines []string
	for _, p := range slices.Sorted(maps.Keys(entries)) {
		// git would only leave such a path out.
		if reason := checkName(p, entries[p].mode); reason != "" {
			return "", invalid("the sandbox's file %q %s, so nothing was changed", p, reason)
		}
		lines = append(lines, fmt.Sprintf("%o %s\t%s", entries[p].mode, entries[p].id, p))
	}
	if _, err := s.feed(ctx, terminated(lines, "\x00"), "update-index", "-z", "--index-info"); err != nil {
		return "", err
	}
	return s.output(ctx, "write-tree", "--missing-ok")
}

// writeBlobs is storeBlobs and then writeTree.
func (s *scratch) writeBlobs(ctx context.Context, blobs map[string]*blob) (string, error) {
	entries, err := s.storeBlobs(ctx, blobs)
	if err != nil {
		return "", err
	}
	return s.writeTree(ctx, entries)
}

// readTree lists all that a tree or a commit holds.
func (s *scratch) readTree(ctx context.Context, id string) (map[string]treeEntry, error) {
	out, err := s.output(ctx, "ls-tree", "-r", "-z", id)
	if err != nil {
		return nil, err
	}
	entries := map[string]treeEntry{}
	for _, line := range records(out) {
		head, p, _ := strings.Cut(line, "\t")
		fields := strings.Fields(head) // the mode, the type and the ID
		if len(fields) != 3 {
			return nil, fmt.Errorf("git ls-tree wrote %q, which belay cannot read", line)
		}
		mode, err := strconv.ParseUint(fields[0], 8, 32)
		if err != nil {
			return nil, err
		}
		entries[p] = treeEntry{mode: uint32(mode), id: fields[2]}
	}
	return entries, nil
}
