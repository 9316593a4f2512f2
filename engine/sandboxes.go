package engine

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine/workflow"
	"github.com/belay-run/belay/state"
	"github.com/belay-run/belay/state/snapshot"
)

type liveSandbox struct {
	*workflow.Sandbox
	handle container.Handle
	// hasOutput marks the services, "" for the default one, whose output file has to be emptied before a step.
	hasOutput map[string]bool
}

// sandbox returns a sandbox with the branch's committed files, starting it if need be.
func (b *branch) sandbox(ctx context.Context, name string) (*liveSandbox, error) {
	if live := b.live[name]; live != nil {
		return live, nil
	}
	live := &liveSandbox{Sandbox: b.wf.Sandbox(name), hasOutput: map[string]bool{}}
	ref, saved := b.files[name]
	if !saved {
		ref, saved = b.run.initial[name]
	}
	var err error
	if saved {
		live.handle, err = b.restore(ctx, name, ref)
	} else {
		live.handle, err = b.create(ctx, live.Sandbox)
	}
	if err != nil {
		return nil, fmt.Errorf("sandbox %s: %w", name, err)
	}
	b.live[name] = live
	return live, nil
}

func (x *execution) restore(ctx context.Context, name string, ref container.SnapshotRef) (_ container.Handle, err error) {
	x.busy("restoring %s", name)
	if limit := x.run.attached.MaxSnapshotBytes; limit > 0 {
		if ref, err = amend(ctx, x.blobs, ref, func(s *snapshot.Settings) { s.MaxBytes = limit }); err != nil {
			return container.Handle{}, err
		}
	}
	return x.backend.Restore(ctx, ref, name)
}

// amend returns a snapshot with the same files and other settings.
func amend(ctx context.Context, blobs state.Blobs, ref container.SnapshotRef, change func(*snapshot.Settings)) (container.SnapshotRef, error) {
	m, err := snapshot.Load(ctx, blobs, ref)
	if err != nil {
		return "", err
	}
	change(&m.Settings)
	return snapshot.Save(ctx, blobs, m)
}

// create starts a sandbox from its image, and records its files for all that come after.
func (b *branch) create(ctx context.Context, sandbox *workflow.Sandbox) (h container.Handle, err error) {
	spec := sandbox.Spec
	spec.Image, spec.Compose = b.run.Images[sandbox.Name], nil
	if limit := b.run.attached.MaxSnapshotBytes; limit > 0 {
		spec.Snapshot.MaxBytes = limit
	}
	if spec.Env, err = render(b.scope, sandbox.Env); err != nil {
		return h, err
	}
	if slices.ContainsFunc(b.run.Steps, func(s *Step) bool { return s.Sandbox == sandbox.Name && s.Status == Succeeded }) {
		b.warn("sandbox %s takes no snapshots, so it starts afresh, without the files of its earlier steps", sandbox.Name)
	}
	b.busy("starting %s", sandbox.Name)
	if h, err = b.backend.Create(ctx, spec); err != nil {
		return h, err
	}
	if err := b.copyIn(ctx, h, sandbox.Copy); err != nil || sandbox.NoSnapshots {
		return h, err
	}
	b.busy("saving %s", sandbox.Name)
	ref, err := b.backend.Snapshot(ctx, h)
	if err == nil {
		_, err = b.record(ctx, &sandboxCreated{sandbox.Name, ref})
	}
	return h, b.explainSnapshot(err)
}

// save returns the branch's files with a sandbox's present ones in place of its committed ones.
func (b *branch) save(ctx context.Context, live *liveSandbox) (snapshots, error) {
	if live.NoSnapshots {
		return b.files, nil
	}
	b.busy("saving %s", live.Name)
	ref, err := b.backend.Snapshot(ctx, live.handle)
	if err != nil {
		return nil, b.explainSnapshot(err)
	}
	files := snapshots{}
	maps.Copy(files, b.files)
	files[live.Name] = ref
	return files, nil
}

func (x *execution) explainSnapshot(err error) error {
	if errors.Is(err, container.ErrSnapshotTooLarge) {
		return failf("%w; to go on with this run, give resume a larger --max-snapshot-size", err)
	}
	return err
}

// discard drops a sandbox whose files are not the committed ones. One that
// takes no snapshots has nothing to go back to, and stays.
func (b *branch) discard(ctx context.Context, live *liveSandbox) error {
	if live.NoSnapshots {
		return nil
	}
	delete(b.live, live.Name)
	return b.backend.Destroy(ctx, live.handle)
}

// render fills in sets of variables, the later winning.
func render(scope *workflow.Scope, sets ...map[string]*workflow.Template) (map[string]string, error) {
	env := map[string]string{}
	for _, set := range sets {
		for _, name := range slices.Sorted(maps.Keys(set)) {
			var err error
			if env[name], err = set[name].Render(scope); err != nil {
				return nil, err
			}
		}
	}
	return env, nil
}
