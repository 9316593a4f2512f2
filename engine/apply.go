package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/gitrepo"
	"github.com/belay-run/belay/internal/tarstream"
	"github.com/belay-run/belay/state/snapshot"
)

// ErrConflict marks an Apply that changed nothing, because the checkout has edits that clash with the run's.
var ErrConflict = errors.New("the work conflicts with the checkout")

// ApplyOptions are the choices for Apply.
type ApplyOptions struct {
	// Branch, if set, names a new branch that takes the work in place of the working tree.
	Branch string
	// Into, if set, is a path in the checkout that takes the work.
	Into string
	// CurrentDir is where the user is. Without Into, the work goes to the checkout there if that has the commit that
	// the run started from, and otherwise to the one that it came from.
	CurrentDir string
}

// Applied says what Apply did.
type Applied struct {
	Step     string `json:"step"`
	Checkout string `json:"checkout"`
	// Changes has the files that were changed in the working tree, with paths from its top.
	Changes []Change `json:"changes"`
	// Conflicts has the files that kept anything from being changed.
	Conflicts []string `json:"conflicts,omitempty"`
	// Committed is set if the sandbox has commits of its own, which only a branch keeps.
	Committed bool `json:"committed,omitempty"`

	// Branch is the branch that was made, and Commit is its tip. NewCommits counts those that the checkout gained.
	Branch     string `json:"branch,omitempty"`
	Commit     string `json:"commit,omitempty"`
	NewCommits int    `json:"new_commits,omitempty"`
	// Submodules lists those that got a branch of the same name.
	Submodules []string `json:"submodules,omitempty"`
}

// Apply brings the work that a run has done on its repo back to the host, up to a step. Without a step it takes the
// last committed files. It needs no backend. With an ErrConflict it also returns the files that conflict.
func (e *Engine) Apply(ctx context.Context, at Point, opts ApplyOptions) (*Applied, error) {
	run, _, err := e.readUpToDamage(ctx, at.Run)
	if err != nil {
		return nil, err
	}
	where, repo, err := run.locateWork(at)
	if err != nil {
		return nil, err
	}
	checkout, err := run.checkoutFor(ctx, repo.Repo, opts)
	if err != nil {
		return nil, err
	}
	e.observe(Event{Kind: EventBusy, Run: run.ID, Message: "reading the files after " + where.step.ID})
	reader, err := e.newTreeReader(repo.To)
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	work := &gitrepo.Work{Repositories: repo.Repo.Repositories, Warn: e.warnf}
	work.Packed, err = reader.Tree(e.gitLayers(ctx, []snapshot.Layer{repo.Archive}, tarstream.Plain))
	if err != nil {
		return nil, err
	}
	work.Initial, err = e.treeAt(ctx, reader, run.initial[where.sandbox])
	if err != nil {
		return nil, err
	}
	work.Final, err = e.treeAt(ctx, reader, where.ref)
	if err != nil {
		return nil, err
	}
	applied := &Applied{Step: where.step.ID, Checkout: checkout.Root, Changes: []Change{}, Committed: len(work.Moved()) > 0}
	if opts.Branch != "" {
		message := fmt.Sprintf("Uncommitted work of run %s, after step %s\n", run.ID, where.step.ID)
		made, err := checkout.MakeBranch(ctx, work, opts.Branch, message)
		if err != nil {
			return nil, err
		}
		applied.Branch = opts.Branch
		applied.Commit = made.Commit
		applied.NewCommits = made.Commits
		applied.Submodules = made.Submodules
		return applied, nil
	}

	merge := gitrepo.ApplyOptions{StateDir: e.Store.Home()}
	merge.Earlier, err = e.appliedEarlier(ctx, reader, checkout, run.lineage(where))
	if err != nil {
		return nil, err
	}
	result, err := checkout.Apply(ctx, work, merge)
	if err != nil {
		return nil, err
	}
	if len(result.Conflicts) > 0 {
		applied.Conflicts = result.Conflicts
		return applied, fault.Newf(ErrConflict, "nothing was changed, as the run's work conflicts with %s in: %s",
			checkout.Root, strings.Join(result.Conflicts, ", "))
	}
	applied.Changes = changesOf(result)
	if err := checkout.NoteApplied(string(where.ref)); err != nil {
		e.warnf("could not note what was applied, so a later step may conflict with it: %v", err)
	}
	return applied, nil
}

func changesOf(result *gitrepo.Result) []Change {
	changes := []Change{}
	for op, paths := range map[string][]string{"added": result.Added, "modified": result.Modified, "deleted": result.Deleted} {
		for _, p := range paths {
			changes = append(changes, Change{Path: p, Op: op})
		}
	}
	slices.SortFunc(changes, func(a, b Change) int { return strings.Compare(a.Path, b.Path) })
	return changes
}

// appliedEarlier returns the files of the snapshot in a lineage that was last applied to a checkout, or nil.
func (e *Engine) appliedEarlier(ctx context.Context, reader *gitrepo.Reader, checkout *gitrepo.Checkout, lineage []container.SnapshotRef) (*gitrepo.Tree, error) {
	applied, err := checkout.Applied()
	if err != nil {
		return nil, err
	}
	for _, ref := range slices.Backward(applied) {
		if slices.Contains(lineage, container.SnapshotRef(ref)) {
			return e.treeAt(ctx, reader, container.SnapshotRef(ref))
		}
	}
	return nil, nil
}

func (e *Engine) newTreeReader(dir string) (*gitrepo.Reader, error) {
	tempDir, err := e.Store.TempDir()
	if err != nil {
		return nil, err
	}
	return gitrepo.NewReader(dir, tempDir)
}

// treeAt reads a snapshot's own files, without those of its image.
func (e *Engine) treeAt(ctx context.Context, reader *gitrepo.Reader, ref container.SnapshotRef) (*gitrepo.Tree, error) {
	manifest, err := snapshot.Load(ctx, e.Store.Blobs(), ref)
	if err != nil {
		return nil, err
	}
	files, err := rootfsOf(manifest, "")
	if err != nil {
		return nil, err
	}
	return reader.Tree(e.gitLayers(ctx, files.layers, tarstream.Layer))
}

func (e *Engine) gitLayers(ctx context.Context, layers []snapshot.Layer, dialect tarstream.Dialect) []gitrepo.Layer {
	var all []gitrepo.Layer
	for _, layer := range layers {
		open := func() (io.ReadCloser, error) { return layer.Open(ctx, e.Store.Blobs()) }
		all = append(all, gitrepo.Layer{ID: fmt.Sprint(layer.Digest, dialect), Entries: tarstream.Open(open, dialect)})
	}
	return all
}
