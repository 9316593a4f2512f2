package engine

import (
	"context"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/gitrepo"
	"github.com/belay-run/belay/internal/workflow"
)

// locateWork is locate for Apply. The step defaults to the last committed one, and the sandbox to the one with a repo.
func (r *Run) locateWork(at Point) (place, *packedCopy, error) {
	var withRepo []string
	for _, packed := range r.start.Copies {
		if packed.Repo != nil {
			withRepo = append(withRepo, packed.Repo.Sandbox)
		}
	}
	if len(withRepo) == 0 {
		return place{}, nil, invalid("run %s has no sandbox with a repo; for one that uses copy, "+
			"give its sandbox repo in place of copy, or take this run's changes as a patch, with belay diff %[1]s STEP --all --patch", r.ID)
	}
	step, err := r.stepOrLast(at.Step)
	if err != nil {
		return place{}, nil, err
	}
	if at.Sandbox == "" && at.Step != "" && slices.Contains(withRepo, step.Sandbox) {
		at.Sandbox = step.Sandbox
	}
	if at.Sandbox == "" {
		used := slices.DeleteFunc(slices.Clone(withRepo), func(name string) bool { return step.Snapshots[name] == "" })
		if len(withRepo) == 1 {
			used = withRepo
		}
		if len(used) != 1 {
			return place{}, nil, invalid("run %s has a repo in each of the sandboxes %s; name one with --sandbox",
				r.ID, strings.Join(withRepo, ", "))
		}
		at.Sandbox = used[0]
	}
	at.Step = step.ID
	where, err := r.locate(at)
	if err != nil {
		return place{}, nil, err
	}
	repo := findRepo(r.start.Copies, where.sandbox)
	if repo == nil {
		return place{}, nil, invalid("sandbox %s has no repo; use one of: %s", where.sandbox, strings.Join(withRepo, ", "))
	}
	return where, repo, nil
}

func (r *Run) stepOrLast(id string) (*Step, error) {
	if id != "" {
		return r.Step(id)
	}
	wf, err := r.parse()
	if err != nil {
		return nil, err
	}
	last := r.lastCommitted("", wf.Steps)
	if r.Session {
		// A session goes on from the files of its last command, even if that failed.
		for _, step := range r.top.children {
			if step.Snapshots != nil {
				last = step
			}
		}
	}
	if last == nil {
		return nil, invalid("run %s has committed no files to go on from; name a step that failed, or a branch, "+
			"to take its files", r.ID)
	}
	return last, nil
}

// lastCommitted returns the last of some steps that is committed, or nil. In a gate that has not ended it looks at
// the steps of do, since a check works on a throwaway fork. So do the branches of a fan-out until one is picked.
func (r *Run) lastCommitted(parent string, steps []*workflow.Step) *Step {
	var last *Step
	for _, spec := range steps {
		step := r.byID[path.Join(parent, spec.ID)]
		if step == nil {
			break
		}
		if step.Status.committed() {
			last = step
			continue
		}
		if spec.Gate != nil {
			for _, attempt := range slices.Backward(step.children) {
				if inner := r.lastCommitted(attempt.ID, spec.Gate.Do); inner != nil {
					return inner
				}
			}
		}
		break
	}
	return last
}

// lineage returns the snapshot at a place, and those that it grew from.
func (r *Run) lineage(where place) []container.SnapshotRef {
	parents := map[container.SnapshotRef]container.SnapshotRef{}
	for _, step := range r.Steps {
		ref := step.Snapshots[where.sandbox]
		// A step that holds others, or that rolls back, ends with a snapshot that another step has made.
		if _, known := parents[ref]; !known && step.Sandbox == where.sandbox && ref != step.from[where.sandbox] {
			parents[ref] = step.from[where.sandbox]
		}
	}
	var lineage []container.SnapshotRef
	for ref := where.ref; ref != "" && !slices.Contains(lineage, ref); ref = parents[ref] {
		lineage = append(lineage, ref)
	}
	return lineage
}

// checkoutFor opens the checkout that takes the work on a repo.
func (r *Run) checkoutFor(ctx context.Context, repo *packedRepo, opts ApplyOptions) (*gitrepo.Checkout, error) {
	if opts.Into != "" {
		return gitrepo.Open(ctx, opts.Into)
	}
	original, _ := gitrepo.Locate(repo.Checkout)
	isThere := original == repo.Checkout
	if opts.CurrentDir != "" {
		here, _ := gitrepo.Locate(opts.CurrentDir)
		workflowRoot, _ := gitrepo.Locate(filepath.Dir(r.File))
		// A workflow in one worktree may work on another. To be beside it does not then mean to want the work there.
		besideWorkflow := isThere && here == workflowRoot
		if here != "" && here != repo.Checkout && !besideWorkflow {
			checkout, err := gitrepo.Open(ctx, here)
			if err == nil && checkout.Has(ctx, repo.Head) {
				return checkout, nil
			}
		}
	}
	if !isThere {
		return nil, invalid("the run's checkout is no longer at %s; run this command in a checkout of the same "+
			"repository, or name one with --into", repo.Checkout)
	}
	return gitrepo.Open(ctx, repo.Checkout)
}
