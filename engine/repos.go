package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/gitrepo"
	"github.com/belay-run/belay/internal/hostfs"
	"github.com/belay-run/belay/internal/workflow"
)

// packedRepo marks a packedCopy as a sandbox's repo, whose top is at the copy's destination. It is stored among
// the copies so that a belay that knows no repo still keeps its blobs. Such a belay refuses the workflow itself.
type packedRepo struct {
	Sandbox string `json:"sandbox"`
	// Checkout is the top of the working tree on the host.
	Checkout string `json:"checkout"`
	// Subdir is where steps start, relative to the top.
	Subdir string `json:"subdir"`
	// Head is the commit that was checked out, if there was one.
	Head string `json:"head,omitempty"`
	// Repositories has "." and the path of each submodule or other repository that went in with it.
	Repositories []string `json:"repositories"`
}

// findRepo returns a sandbox's repo, or nil.
func findRepo(packed []packedCopy, sandbox string) *packedCopy {
	i := slices.IndexFunc(packed, func(p packedCopy) bool { return p.Repo != nil && p.Repo.Sandbox == sandbox })
	if i < 0 {
		return nil
	}
	return &packed[i]
}

// workdirOf returns the directory in which a sandbox's steps start.
func workdirOf(sandbox *workflow.Sandbox, packed []packedCopy) string {
	repo := findRepo(packed, sandbox.Name)
	if repo == nil {
		return sandbox.Spec.Workdir
	}
	return path.Join(repo.To, repo.Repo.Subdir)
}

// repoPlaces says where the directories of a repo, which may be nil, are in its sandbox.
func repoPlaces(wf *workflow.Workflow, repo *packedCopy) []placement {
	if repo == nil {
		return nil
	}
	places := []placement{{host: repo.Repo.Checkout, sandbox: repo.To}}
	// The workflow's file may have been named through a symbolic link, and so are the paths that are relative to it.
	top, err := filepath.Abs(filepath.Dir(wf.File))
	root, subdir := gitrepo.Locate(top)
	if err != nil || root != repo.Repo.Checkout {
		return places
	}
	for ; subdir != "."; subdir = filepath.Dir(subdir) {
		top = filepath.Dir(top)
	}
	return append(places, placement{host: top, sandbox: repo.To})
}

// repoSource returns the path on the host that a sandbox's repo names.
func repoSource(wf *workflow.Workflow, sandbox *workflow.Sandbox, scope *workflow.Scope) (string, error) {
	source, err := sandbox.Repo.Render(scope)
	if err != nil {
		return "", err
	}
	if source == "" {
		return "", sandbox.Repo.Pos.Errorf("repo cannot be empty; for the checkout that holds the workflow, write .")
	}
	source, err = filepath.Abs(hostfs.Beside(wf.File, source))
	if err != nil {
		return "", err
	}
	if _, err := os.Stat(source); err != nil {
		return "", sandbox.Repo.Pos.Errorf("cannot read %s: %v; the path is relative to the workflow's file",
			source, errors.Unwrap(err))
	}
	if root, _ := gitrepo.Locate(source); root == "" {
		return "", sandbox.Repo.Pos.Errorf("%s is not in a git working tree; run git init there, or use copy", source)
	}
	return source, nil
}

// checkRepos makes sure that each repo is in a checkout, as far as that can be known without the inputs.
func checkRepos(wf *workflow.Workflow) error {
	var errs []error
	for _, sandbox := range wf.Sandboxes {
		if sandbox.Repo == nil {
			continue
		}
		if _, fixed := sandbox.Repo.Constant(); fixed {
			_, err := repoSource(wf, sandbox, nil)
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// packRepos stores each sandbox's repo as it is now, unless it is in packed already.
func (e *Engine) packRepos(ctx context.Context, wf *workflow.Workflow, scope *workflow.Scope, packed []packedCopy) ([]packedCopy, error) {
	for _, sandbox := range wf.Sandboxes {
		if sandbox.Repo == nil || findRepo(packed, sandbox.Name) != nil {
			continue
		}
		source, err := repoSource(wf, sandbox, scope)
		if err != nil {
			return nil, err
		}
		repo, err := e.packRepo(ctx, sandbox, source)
		if err != nil {
			return nil, fmt.Errorf("the repo of sandbox %s: %w", sandbox.Name, err)
		}
		packed = append(packed, repo)
	}
	return packed, nil
}

func (e *Engine) packRepo(ctx context.Context, sandbox *workflow.Sandbox, source string) (packedCopy, error) {
	checkout, err := gitrepo.Open(ctx, source)
	if err != nil {
		return packedCopy{}, err
	}
	e.observe(Event{Kind: EventBusy, Message: "reading " + checkout.Root})
	repo := &packedRepo{Sandbox: sandbox.Name, Checkout: checkout.Root, Subdir: checkout.Subdir}
	repo.Head, err = checkout.Head(ctx)
	if err != nil {
		return packedCopy{}, err
	}
	opts := gitrepo.PackOptions{StateDir: e.Store.Home(), Warn: e.warnf}
	opts.TempDir, err = e.Store.TempDir()
	if err != nil {
		return packedCopy{}, err
	}
	unsaved := ""
	entries := func(sink fstree.Sink) (err error) {
		watched := func(entry fstree.Entry, content io.Reader) error {
			if unsaved == "" && fstree.Excludes(sandbox.Spec.Snapshot.Exclude).Match(entry.Path) {
				unsaved = fstree.Abs(entry.Path)
			}
			return sink(entry, content)
		}
		repo.Repositories, err = checkout.Pack(ctx, fstree.Moved(watched, fstree.Rel(sandbox.Spec.Workdir)), opts)
		return err
	}
	packed := packedCopy{From: sandbox.Repo.Source, To: sandbox.Spec.Workdir, Repo: repo}
	packed.Archive, err = e.storeEntries(ctx, entries)
	if err != nil {
		return packedCopy{}, err
	}
	if unsaved != "" {
		e.warnf("snapshot.exclude of sandbox %s matches %s, which is part of its repo; "+
			"it is gone after a restore, and belay apply does not see its changes", sandbox.Name, unsaved)
	}
	return packed, nil
}

// warnf warns of something outside any execution of a run.
func (e *Engine) warnf(format string, args ...any) {
	e.observe(Event{Kind: EventWarning, Message: fmt.Sprintf(format, args...)})
}

// inheritedRepos returns the parent's repos that a fork keeps. A sandbox whose files are inherited keeps its repo
// whatever else changes, since that is what belay apply compares them with. Any other repo is read afresh under a
// new workflow, or if new inputs may move it.
func inheritedRepos(parent *Run, started *runStarted, wf *workflow.Workflow, opts ForkOptions) ([]packedCopy, error) {
	hasFiles := map[string]bool{}
	for i := range started.Inherited {
		data, err := decodeRecord(&started.Inherited[i])
		if err != nil {
			return nil, err
		}
		if created, ok := data.(*sandboxCreated); ok {
			hasFiles[created.Sandbox] = true
		}
	}
	var kept []packedCopy
	for _, sandbox := range wf.Sandboxes {
		repo := findRepo(parent.start.Copies, sandbox.Name)
		if hasFiles[sandbox.Name] && !sameRepo(repo, wf, sandbox) {
			return nil, invalid("the fork keeps the files of sandbox %s, so it cannot have another repo, or put it in "+
				"another workdir; fork from before its first step", sandbox.Name)
		}
		if repo == nil || sandbox.Repo == nil {
			continue
		}
		_, fixed := sandbox.Repo.Constant()
		if hasFiles[sandbox.Name] || opts.Workflow == nil && (fixed || len(opts.Inputs) == 0) {
			kept = append(kept, *repo)
		}
	}
	return kept, nil
}

// sameRepo reports whether a sandbox asks for the repo that was packed. Neither need have one.
func sameRepo(packed *packedCopy, wf *workflow.Workflow, sandbox *workflow.Sandbox) bool {
	if packed == nil || sandbox.Repo == nil {
		return packed == nil && sandbox.Repo == nil
	}
	if packed.To != sandbox.Spec.Workdir {
		return false
	}
	if packed.From == sandbox.Repo.Source {
		return true
	}
	source, fixed := sandbox.Repo.Constant()
	root, subdir := gitrepo.Locate(hostfs.Beside(wf.File, source))
	return fixed && root == packed.Repo.Checkout && subdir == packed.Repo.Subdir
}
