package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/workflow"
	"github.com/belay-run/belay/state"
)

// Session is a run whose steps are given one at a time, all in its workflow's
// first sandbox. Each is committed, so the files outlive the process. Its
// methods must not overlap.
type Session struct {
	b *branch
}

// StartSession is Start for a run that then stays open for more steps.
func (e *Engine) StartSession(ctx context.Context, wf *Workflow, opts StartOptions) (*Session, error) {
	if err := checkSessionOptions(opts.Options); err != nil {
		return nil, err
	}
	journal, run, err := e.create(ctx, wf.parsed, opts, &runStarted{Session: true})
	if err != nil {
		return nil, err
	}
	return e.openSession(ctx, journal, run)
}

// OpenSession takes a session up again, with its files as they were last committed.
func (e *Engine) OpenSession(ctx context.Context, id string, opts Options) (*Session, error) {
	if err := checkSessionOptions(opts); err != nil {
		return nil, err
	}
	journal, run, err := e.hold(ctx, id)
	if err != nil {
		return nil, err
	}
	if !run.Session {
		return nil, errors.Join(invalid("%s is the run of a workflow, and takes no other steps", id), journal.Close())
	}
	if err := e.choose(ctx, journal, run, opts); err != nil {
		return nil, errors.Join(err, journal.Close())
	}
	e.sweep(ctx, run)
	return e.openSession(ctx, journal, run)
}

func (e *Engine) openSession(ctx context.Context, journal state.Journal, run *Run) (*Session, error) {
	wf, err := run.parse()
	var x *execution
	if err == nil {
		x, err = e.newExecution(journal, run, wf)
	}
	if err != nil {
		return nil, errors.Join(err, journal.Close())
	}
	s := &Session{x.newBranch()}
	if err = x.attach(ctx); err == nil {
		err = s.b.runSteps(ctx, "", wf.Steps)
	}
	if err != nil {
		return nil, errors.Join(x.stop(ctx, err), journal.Close())
	}
	for _, step := range run.top.children {
		if step.Snapshots != nil {
			s.b.adopt(step)
		}
	}
	return s, nil
}

// ID returns the ID of the session's run.
func (s *Session) ID() string { return s.b.run.ID }

// Close removes the sandbox and lets go of the run.
func (s *Session) Close() error {
	return errors.Join(s.b.stop(context.Background(), nil), s.b.journal.Close())
}

func (s *Session) sandboxName() string { return s.b.wf.Sandboxes[0].Name }

// nextID numbers the steps. A workflow's own IDs cannot be numbers.
func (s *Session) nextID() string { return strconv.Itoa(len(s.b.run.top.children) + 1) }

// Exec runs a script, and keeps its files even if it fails or runs out of time.
// The step says how it went; an error means that there is no verdict.
func (s *Session) Exec(ctx context.Context, script string, timeout time.Duration) (*Step, error) {
	id := s.nextID()
	a, err := s.b.newAttempt(ctx, id, &workflow.Step{Sandbox: s.sandboxName(), Run: script, Timeout: timeout})
	if err != nil {
		return nil, err
	}
	a.title = s.b.mask.String(script)
	if err := a.try(ctx); err != nil && !errors.Is(err, ErrFailed) {
		return nil, err
	}
	step := s.b.step(id)
	if step.Snapshots == nil {
		return nil, fmt.Errorf("%s, and its files could not be saved, so they are as before it", step.lastAttempt().Error)
	}
	s.b.adopt(&step)
	return &step, nil
}

// commit records a step that is over as soon as change has worked out its files.
func (s *Session) commit(ctx context.Context, id string, kind Kind, title string, change func() (snapshots, error)) (*Step, error) {
	began := time.Now()
	files, err := change()
	if err != nil {
		return nil, err
	}
	if _, err := s.b.begin(ctx, &stepStarted{Step: id, Kind: kind, Title: s.b.mask.String(title), Sandbox: s.sandboxName()}); err != nil {
		return nil, err
	}
	if err := s.b.end(ctx, &stepEnded{Step: id, Status: Succeeded, Snapshots: files, Services: s.b.services}, began); err != nil {
		return nil, err
	}
	s.b.files = files
	return new(s.b.step(id)), nil
}

// Write writes a file.
func (s *Session) Write(ctx context.Context, file container.InputFile) (*Step, error) {
	return s.commit(ctx, s.nextID(), KindWrite, file.Path, func() (snapshots, error) {
		live, err := s.b.sandbox(ctx, s.sandboxName())
		if err != nil {
			return nil, err
		}
		if err := s.b.backend.CopyTo(ctx, live.handle, []container.InputFile{file}); err != nil {
			return nil, err
		}
		return s.b.save(ctx, live)
	})
}

// CopyOut is container.Archiver.CopyOut for the files as they are now.
func (s *Session) CopyOut(ctx context.Context, path string, archive io.Writer) error {
	live, err := s.b.sandbox(ctx, s.sandboxName())
	if err != nil {
		return err
	}
	return s.b.backend.CopyOut(ctx, live.handle, path, archive)
}

// Checkpoint commits the files as they are now, as a step with the given ID, or else a number.
func (s *Session) Checkpoint(ctx context.Context, id string) (*Step, error) {
	if id == "" {
		id = s.nextID()
	} else if err := workflow.CheckName(id); err != nil {
		return nil, invalid("%q cannot name a checkpoint: %w", id, err)
	} else if s.b.step(id).Status.committed() {
		return nil, invalid("there is already a checkpoint %q; choose another name", id)
	}
	return s.commit(ctx, id, KindCheckpoint, "", func() (snapshots, error) {
		if live := s.b.live[s.sandboxName()]; live != nil && live.ref == s.b.committed(live.Name) {
			return s.b.save(ctx, live) // a background process may have written since
		}
		return s.b.files, nil
	})
}

// Rollback goes back to the files after an earlier step. The steps since stay on record.
func (s *Session) Rollback(ctx context.Context, to string) (*Step, error) {
	return s.commit(ctx, s.nextID(), KindRollback, to, func() (snapshots, error) {
		s.b.run.listSteps()
		where, err := s.b.run.locate(Point{Step: to})
		return snapshots{where.sandbox: where.ref}, err
	})
}

// Fork starts another session with the files, and the history, up to and including a step.
func (s *Session) Fork(ctx context.Context, at string) (*Session, error) {
	e := s.b.Engine
	parent, records, err := e.read(ctx, s.ID())
	if err != nil {
		return nil, err
	}
	where, err := parent.locate(Point{Step: at})
	if err != nil {
		return nil, err
	}
	next := &Step{ID: "/"} // matches no record, so that all are kept
	if steps, i := parent.top.children, slices.Index(parent.top.children, where.step); i+1 < len(steps) {
		next = steps[i+1]
	}
	started := &runStarted{Session: true, Origin: &Origin{parent.ID, where.step.ID}, Copies: parent.start.Copies}
	if started.Inherited, err = inheritance(parent, records, next, s.b.wf, s.b.wf); err != nil {
		return nil, err
	}
	opts := StartOptions{Inputs: inputsOver(parent.Inputs, s.b.wf, nil), Options: parent.options}
	journal, run, err := e.create(ctx, s.b.wf, opts, started)
	if err != nil {
		return nil, err
	}
	return e.openSession(ctx, journal, run)
}
