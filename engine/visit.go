package engine

import (
	"cmp"
	"context"
	"errors"
	"io"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/state/snapshot"
)

// withBackend calls fn with a backend for looking into a run, which another process may be executing.
func (e *Engine) withBackend(ctx context.Context, run *Run, name string, fn func(Backend) error) (err error) {
	wf, err := run.parse()
	if err != nil {
		return err
	}
	secrets, _ := e.secrets(wf) // a look needs none, and a lab gets stand-ins for those that are not set
	backend, _, err := e.Open(ctx, BackendRequest{
		Name: cmp.Or(name, run.Backend), Label: run.visitLabel(),
		Workflow: &Workflow{wf}, Secrets: secrets.shown, HostAccess: run.attached.HostAccess, Runtime: run.runtime(),
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, backend.Close()) }()
	return fn(backend)
}

// visit calls fn with a throwaway sandbox that has the files of a place. In a dormant one, nothing runs or connects.
func (e *Engine) visit(ctx context.Context, run *Run, backendName string, where place, dormant bool, fn func(Backend, container.Handle) error) error {
	return e.withBackend(ctx, run, backendName, func(backend Backend) (err error) {
		if _, err := backend.PrepareImage(ctx, run.Images[where.sandbox], nil); err != nil {
			return err
		}
		ref := where.ref
		if dormant {
			ref, err = e.amend(ctx, ref, func(s *snapshot.Settings) { s.Dormant, s.Network, s.Allow = true, container.NetworkNone, nil })
			if err != nil {
				return err
			}
		}
		h, err := backend.Restore(ctx, ref, "visit")
		if err != nil {
			return err
		}
		return fn(backend, inService(h, where.service))
	})
}

// ExecOptions adjusts Exec. Any of them may be nil.
type ExecOptions struct {
	Stdout, Stderr io.Writer
	// Ready is called once there is a sandbox, just before the command starts.
	Ready func()
}

// Exec runs a command in a throwaway fork of the files at a point, with the sandbox's
// own environment, network and services, and none of the run's secrets. It returns the exit status.
func (e *Engine) Exec(ctx context.Context, at Point, cmd container.Cmd, opts ExecOptions) (status int, err error) {
	run, err := e.Inspect(ctx, at.Run)
	if err != nil {
		return 0, err
	}
	where, err := run.locate(at)
	if err != nil {
		return 0, err
	}
	err = e.visit(ctx, run, at.Backend, where, false, func(backend Backend, h container.Handle) error {
		if err := e.startVisitedServices(ctx, run, where, backend, h); err != nil {
			return err
		}
		for _, message := range run.unsaved[where.ref].warnings(where.sandbox) {
			e.observe(Event{Kind: EventWarning, Run: run.ID, Message: message})
		}
		if opts.Ready != nil {
			opts.Ready()
		}
		chunks, results, err := backend.Exec(ctx, h, cmd)
		if err != nil {
			return err
		}
		to := map[container.Stream]io.Writer{container.Stdout: cmp.Or(opts.Stdout, io.Discard), container.Stderr: cmp.Or(opts.Stderr, io.Discard)}
		for chunk := range chunks {
			_, _ = to[chunk.Stream].Write(chunk.Data)
		}
		result := <-results
		status = result.ExitCode
		return result.Err
	})
	return status, err
}
