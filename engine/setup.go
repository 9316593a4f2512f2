package engine

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/workflow"
	"github.com/belay-run/belay/state"
	"github.com/belay-run/belay/state/snapshot"
)

// setupSuffix follows a sandbox's name in what setupID returns. No step's ID has a colon.
const setupSuffix = ":setup"

// setupID is the name that a sandbox's setup has in events and logs.
func setupID(sandbox string) string { return sandbox + setupSuffix }

// sandboxSetUp has the result of a sandbox's setup, whether this run made it or found it.
type sandboxSetUp struct {
	Sandbox  string                `json:"sandbox"`
	Snapshot container.SnapshotRef `json:"snapshot"`
}

func (*sandboxSetUp) recordType() string { return "sandbox_set_up" }

func (d *sandboxSetUp) apply(r *Run, _ *state.Record) { r.setUp[d.Sandbox] = d.Snapshot }

// setup is all that decides what a sandbox's setup makes.
type setup struct {
	sandbox *workflow.Sandbox
	spec    container.ContainerSpec
	env     map[string]string
	files   snapshot.Layer
}

func (b *branch) setupOf(sandbox *workflow.Sandbox, spec container.ContainerSpec) (*setup, error) {
	own, err := render(b.scope, b.wf.Env, sandbox.Setup.Env)
	if err != nil {
		return nil, err
	}
	env := maps.Clone(b.secrets.shown)
	maps.Copy(env, own)
	files := findSetupFiles(b.run.start.Copies, sandbox.Name)
	if files == nil {
		return nil, errors.New("the run has no record of the files of its setup")
	}
	return &setup{sandbox: sandbox, spec: spec, env: env, files: files.Archive}, nil
}

// startSetUp starts a sandbox from the result of its setup. It does so even when the setup has only just
// run, so that a run behaves the same whether or not it found the result in the cache.
func (b *branch) startSetUp(ctx context.Context, sandbox *workflow.Sandbox, spec container.ContainerSpec) (container.Handle, error) {
	ref, err := b.setUp(ctx, sandbox, spec)
	if err != nil {
		return container.Handle{}, err
	}
	// The run that made the result may have had other limits.
	ref, err = b.amend(ctx, ref, func(settings *snapshot.Settings) { settings.Apply(&spec) })
	if err != nil {
		return container.Handle{}, err
	}
	b.busy("starting %s", sandbox.Name)
	return b.backend.Restore(ctx, ref, sandbox.Name)
}

// setUp returns the result of a sandbox's setup, and sees that the run has a record of it.
func (b *branch) setUp(ctx context.Context, sandbox *workflow.Sandbox, spec container.ContainerSpec) (container.SnapshotRef, error) {
	b.mu.Lock()
	recorded := b.run.setUp[sandbox.Name]
	b.mu.Unlock()
	if recorded != "" {
		return recorded, nil
	}
	s, err := b.setupOf(sandbox, spec)
	if err != nil {
		return "", err
	}
	work, err := b.findOrRunSetup(ctx, s)
	if err != nil {
		return "", err
	}
	if _, err := b.record(ctx, &sandboxSetUp{Sandbox: sandbox.Name, Snapshot: work.ref}); err != nil {
		return "", err
	}
	if work.overCap != nil {
		return "", fmt.Errorf("its setup: %w", work.overCap)
	}
	return work.ref, nil
}

func (b *branch) findOrRunSetup(ctx context.Context, s *setup) (savedWork, error) {
	began := time.Now()
	report := func(kind EventKind, status Status, message string) {
		b.emit(Event{
			Kind: kind, Step: setupID(s.sandbox.Name), StepKind: KindSetup, Attempt: 1, Concurrent: b.concurrent,
			Status: status, Message: message, Took: time.Since(began),
		})
	}
	key, err := b.setupKey(s)
	if err != nil {
		return savedWork{}, err
	}
	if !b.attached.NoCache {
		if cached, found := b.findSetup(ctx, key); found {
			report(EventStepEnded, Succeeded, "reused, as nothing that it depends on has changed")
			b.warnOfLoss(s.sandbox.Name, cached.Unsaved)
			return savedWork{ref: cached.Snapshot}, nil
		}
	}

	report(EventStepStarted, "", "")
	work, lost, err := b.runSetup(ctx, s)
	if err != nil {
		report(EventStepEnded, Failed, err.Error())
		return savedWork{}, setupError(s.sandbox, err)
	}
	report(EventStepEnded, Succeeded, "")
	b.warnOfLoss(s.sandbox.Name, lost)
	if err := b.keepSetup(key, cachedSetup{Snapshot: work.ref, Unsaved: lost}); err != nil {
		b.warn("the next run will repeat the setup of %s, as its result could not be kept: %v", s.sandbox.Name, err)
	}
	return work, nil
}

func setupError(sandbox *workflow.Sandbox, err error) error {
	hasOtherFiles := sandbox.Repo != nil || len(sandbox.Copy) > 0
	if errors.Is(err, ErrFailed) && hasOtherFiles {
		return fmt.Errorf("its setup failed: %w; a setup runs before repo and copy, and has only what its files lists", err)
	}
	return fmt.Errorf("its setup failed: %w", err)
}

// runSetup runs a setup in a sandbox of its own. It returns the files, and what they lack of that sandbox.
func (b *branch) runSetup(ctx context.Context, s *setup) (savedWork, *unsaved, error) {
	h, err := b.backend.Create(ctx, s.spec)
	if err != nil {
		return savedWork{}, nil, err
	}
	defer func() {
		if err := b.backend.Destroy(ctx, h); err != nil {
			b.warn("a sandbox may be left, until the run is resumed or removed: %v", err)
		}
	}()
	if err := b.copySetupFiles(ctx, h, s.files); err != nil {
		return savedWork{}, nil, err
	}
	declared := b.processesNow(ctx, h)
	if err := b.runSetupScript(ctx, h, s); err != nil {
		return savedWork{}, nil, err
	}

	// The work is done, so an interrupt now waits until it is kept.
	finishing := context.WithoutCancel(ctx)
	work, err := b.saveWork(finishing, h)
	if err != nil {
		return savedWork{}, nil, err
	}
	return work, b.findUnsaved(finishing, h, declared), nil
}

func (b *branch) runSetupScript(ctx context.Context, h container.Handle, s *setup) error {
	id := setupID(s.sandbox.Name)
	log, err := b.openSideLog(ctx, id)
	if err != nil {
		return err
	}
	log.show = b.showOutput(id)
	stopListening := b.network.listen(h.ID, log.logWriter)
	b.busy("%s", id)
	t := target{backend: b.backend, handle: h, step: &s.sandbox.Setup.Step, env: s.env, warn: b.warn}
	_, failure := t.runScript(ctx, log.logWriter)
	stopListening()
	failure = explainSudo(failure, s.sandbox, log.logWriter)
	return errors.Join(failure, log.finish(ctx, failure))
}
