package engine

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/workflow"
	"github.com/belay-run/belay/state/snapshot"
)

type liveSandbox struct {
	*workflow.Sandbox
	handle container.Handle
	// ref is the snapshot that its files equal. It is empty while a step may have changed them.
	ref container.SnapshotRef
	// hasOutput marks the services whose output file has to be emptied before a step.
	hasOutput map[string]bool
	// services has those of service steps that were started in it, by the step's ID.
	services map[string]*serviceProcess
	// declared has, for each container, the processes that a restore brings back.
	declared map[string]processIDs
}

// committed returns the snapshot that the branch's next step in a sandbox starts from, if it has one.
func (b *branch) committed(name string) container.SnapshotRef {
	b.mu.Lock()
	defer b.mu.Unlock()
	return cmp.Or(b.files[name], b.run.initial[name])
}

// sandbox returns a sandbox with the branch's committed files, starting it if
// need be. One that takes no snapshots has nothing to go back to, and stays as it is.
func (b *branch) sandbox(ctx context.Context, name string) (*liveSandbox, error) {
	if live := b.live[name]; live != nil {
		strays := b.strays(live)
		if live.NoSnapshots {
			for _, process := range strays {
				process.stop()
				delete(live.services, process.id)
			}
			return live, nil
		}
		if live.ref == b.committed(name) && len(strays) == 0 {
			return live, nil
		}
		if err := b.discard(ctx, live); err != nil {
			return nil, err
		}
	}
	live := &liveSandbox{
		Sandbox:   b.wf.Sandbox(name),
		hasOutput: map[string]bool{},
		services:  map[string]*serviceProcess{},
		declared:  map[string]processIDs{},
	}
	var err error
	b.creating[name].Lock()
	if live.ref = b.committed(name); live.ref == "" {
		err = b.create(ctx, live)
	}
	b.creating[name].Unlock()
	if err == nil && live.handle.ID == "" {
		err = b.restore(ctx, live)
	}
	if err != nil {
		return nil, fmt.Errorf("sandbox %s: %w", name, err)
	}
	b.live[name] = live
	return live, nil
}

func (b *branch) restore(ctx context.Context, live *liveSandbox) error {
	b.busy("restoring %s", live.Name)
	ref := live.ref
	b.warnOfUnsaved(live.Name, ref)
	// A fork's workflow may say otherwise than the snapshots that it inherited.
	if b.run.Origin != nil || b.attached.MaxSnapshotBytes > 0 {
		spec, err := b.specOf(live.Sandbox)
		if err != nil {
			return err
		}
		if ref, err = b.amend(ctx, ref, func(s *snapshot.Settings) { s.Apply(&spec) }); err != nil {
			return err
		}
	}
	var err error
	live.handle, err = b.backend.Restore(ctx, ref, live.Name)
	return err
}

// amend returns a snapshot with the same files and other settings.
func (e *Engine) amend(ctx context.Context, ref container.SnapshotRef, change func(*snapshot.Settings)) (container.SnapshotRef, error) {
	m, err := snapshot.Load(ctx, e.Store.Blobs(), ref)
	if err != nil {
		return "", err
	}
	change(&m.Settings)
	return snapshot.Save(ctx, e.Store.Blobs(), m)
}

func (b *branch) specOf(sandbox *workflow.Sandbox) (spec container.ContainerSpec, err error) {
	spec = sandbox.Spec
	spec.Image, spec.Compose = b.pinned(sandbox.Name), nil
	spec.Workdir = workdirOf(sandbox, b.run.start.Copies)
	spec.Snapshot.MaxBytes = cmp.Or(b.attached.MaxSnapshotBytes, spec.Snapshot.MaxBytes)
	spec.Env, err = render(b.scope, sandbox.Env)
	return spec, err
}

// create starts a sandbox from its image, and records its files for all that come after.
func (b *branch) create(ctx context.Context, live *liveSandbox) error {
	spec, err := b.specOf(live.Sandbox)
	if err != nil {
		return err
	}
	if live.NoSnapshots && b.hasRunIn(live.Name) {
		b.warn("sandbox %s takes no snapshots, so it starts afresh, without the files of its earlier steps", live.Name)
	}
	if live.Setup == nil {
		b.busy("starting %s", live.Name)
		live.handle, err = b.backend.Create(ctx, spec)
	} else {
		live.handle, err = b.startSetUp(ctx, live.Sandbox, spec)
	}
	if err != nil {
		return err
	}
	if err := b.copyRepoIn(ctx, live); err != nil {
		return err
	}
	if err := b.copyIn(ctx, live.handle, live.Copy); err != nil || live.NoSnapshots {
		return err
	}
	if _, err = b.save(ctx, live); err == nil {
		_, err = b.record(ctx, &sandboxCreated{live.Name, live.ref})
	}
	return err
}

func (x *execution) hasRunIn(sandbox string) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, step := range x.run.byID {
		if step.Sandbox == sandbox && step.Status == Succeeded {
			return true
		}
	}
	return false
}

// save returns the branch's files with a sandbox's present ones in place of its committed ones.
func (b *branch) save(ctx context.Context, live *liveSandbox) (_ snapshots, err error) {
	if live.NoSnapshots {
		return b.files, nil
	}
	if live.ref, err = b.snapshot(ctx, live.handle); err != nil {
		return nil, err
	}
	return with(b.files, live.Name, live.ref), nil
}

// with returns a copy of m that has one more entry.
func with[V any](m map[string]V, key string, value V) map[string]V {
	out := make(map[string]V, len(m)+1)
	maps.Copy(out, m)
	out[key] = value
	return out
}

func (b *branch) discard(ctx context.Context, live *liveSandbox) error {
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
