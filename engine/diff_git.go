package engine

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/belay-run/belay/engine/internal/delta"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/gitrepo"
	"github.com/belay-run/belay/internal/hostfs"
	"github.com/belay-run/belay/internal/tarstream"
	"github.com/belay-run/belay/internal/workflow"
)

// repo returns the repo among the files that are compared, or nil.
func (c *comparison) repo() *packedCopy {
	if lab := c.after.Lab; lab != nil && c.where.service != "" && c.where.service != lab.Service {
		return nil
	}
	return findRepo(c.run.start.Copies, c.where.sandbox)
}

// patchDir returns the directory that a patch covers.
func (c *comparison) patchDir(asked string) string {
	if repo := c.repo(); repo != nil && asked == "" {
		return fstree.Rel(repo.To)
	}
	return c.dir(asked)
}

// withoutIgnored leaves out the changes below dir that git would ignore, by the sandbox's own ignore files.
// If dir itself is ignored it was asked for on purpose, and then only the ignore files inside it count.
func (e *Engine) withoutIgnored(ctx context.Context, c *comparison, changes []delta.Change, dir string) ([]delta.Change, error) {
	if len(changes) == 0 {
		return nil, nil
	}
	top := c.patchDir("")
	if !fstree.Within(dir, top) {
		top = dir
	}
	view, err := e.viewOf(ctx, c, top)
	if err != nil {
		return nil, err
	}
	if view.IgnoresDir(fstree.Rebase(dir, top, ".")) {
		top = dir
		view, err = e.viewOf(ctx, c, top)
		if err != nil {
			return nil, err
		}
	}
	return slices.DeleteFunc(changes, func(change delta.Change) bool {
		return view.Ignores(fstree.Rebase(change.Path, top, "."))
	}), nil
}

// viewOf returns git's view of a directory after the changes.
func (e *Engine) viewOf(ctx context.Context, c *comparison, top string) (*gitrepo.View, error) {
	reader, err := e.newTreeReader(fstree.Abs(top))
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	var repositories []string
	if repo := c.repo(); repo != nil && top == fstree.Rel(repo.To) {
		repositories = repo.Repo.Repositories
	}
	// An image takes long to read, so that is done only if the project can have come with it.
	var image []gitrepo.Layer
	if c.repo() == nil && c.copyOf(top) == nil {
		for i, entries := range c.image {
			image = append(image, gitrepo.Layer{ID: fmt.Sprint("image ", i), Entries: entries})
		}
	}
	before, err := reader.Tree(slices.Concat(image, e.gitLayers(ctx, c.files[0].layers, tarstream.Layer)))
	if err != nil {
		return nil, err
	}
	after, err := reader.Tree(slices.Concat(image, e.gitLayers(ctx, c.files[1].layers, tarstream.Layer)))
	if err != nil {
		return nil, err
	}
	return after.View(before, repositories, c.surroundingsOf(ctx, top))
}

// surroundingsOf returns those of a directory that was copied from a checkout on this machine, or else nil.
func (c *comparison) surroundingsOf(ctx context.Context, dir string) *gitrepo.Surroundings {
	copied := c.copyOf(dir)
	if copied == nil || c.repo() != nil {
		return nil
	}
	// If git cannot tell, the ignore files in the sandbox still count.
	checkout, err := gitrepo.Open(ctx, fstree.Rebase(dir, copied.destination, copied.source))
	if err != nil {
		return nil
	}
	around, err := checkout.Surroundings(ctx)
	if err != nil {
		return nil
	}
	return around
}

// copiedDir is a directory of the host that went into a sandbox.
type copiedDir struct{ source, destination string }

// copyOf returns the last of the sandbox's copies that is of a directory, and that went to dir or above it.
func (c *comparison) copyOf(dir string) *copiedDir {
	wf, err := c.run.parse()
	if err != nil {
		return nil
	}
	var copies []workflow.Copy
	if sandbox := wf.Sandbox(c.where.sandbox); sandbox != nil {
		copies = sandbox.Copy
	}
	for _, copied := range slices.Backward(copies) {
		source, err := copied.From.Render(inputScope(c.run.Inputs))
		if err != nil || !fstree.Within(dir, c.dir(copied.To)) {
			continue
		}
		source = hostfs.Beside(c.run.File, source)
		if info, err := os.Stat(source); err == nil && info.IsDir() {
			return &copiedDir{source: source, destination: c.dir(copied.To)}
		}
	}
	return nil
}

// placeForGit gives changes below dir the paths that git apply needs when it runs in opts.CurrentDir. Wherever in a
// checkout it runs, git takes a patch's paths to start at the top, and silently skips those outside its directory.
func (e *Engine) placeForGit(c *comparison, changes []delta.Change, dir string, opts DiffOptions) {
	root, current := "", "."
	if opts.CurrentDir != "" {
		root, current = gitrepo.Locate(opts.CurrentDir)
	}
	prefix := current
	if opts.Dir == "" && c.repo() != nil {
		prefix = "."
	} else if copied := c.copyOf(dir); opts.Dir == "" && root != "" && copied != nil {
		if sourceRoot, subdir := gitrepo.Locate(copied.source); sourceRoot == root {
			prefix = fstree.Rebase(dir, copied.destination, subdir)
		}
	}
	skipped := ""
	for i, change := range changes {
		p := fstree.Rebase(change.Path, dir, prefix)
		changes[i].Path = p
		isFile := change.Old != nil && change.Old.Kind != fstree.Dir || change.New != nil && change.New.Kind != fstree.Dir
		if isFile && !fstree.Within(p, current) && !slices.Contains(strings.Split(p, "/"), ".git") {
			skipped = p
		}
	}
	if skipped != "" {
		e.warnf("the patch has files outside this directory, such as %s, which git apply skips here; run it in %s", skipped, root)
	}
}
