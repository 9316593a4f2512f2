package mcp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/printable"
)

type checkpointInput struct {
	Sandbox string `json:"sandbox" jsonschema:"the sandbox's id"`
	Name    string `json:"name,omitempty" jsonschema:"letters, digits, - and _, starting with a letter"`
}

func (s *server) checkpoint(ctx context.Context, in checkpointInput) (stepResult, error) {
	return s.stepping(ctx, in.Sandbox, func(session *engine.Session) (*engine.Step, error) { return session.Checkpoint(ctx, in.Name) })
}

type rollbackInput struct {
	Sandbox string `json:"sandbox" jsonschema:"the sandbox's id"`
	Step    string `json:"step" jsonschema:"a step's id or a checkpoint's name; created is the first"`
}

func (s *server) rollback(ctx context.Context, in rollbackInput) (stepResult, error) {
	return s.stepping(ctx, in.Sandbox, func(session *engine.Session) (*engine.Step, error) { return session.Rollback(ctx, in.Step) })
}

// latest returns the last step that has files, unless another is named.
func latest(run *engine.Run, named string) string {
	for _, step := range slices.Backward(run.Steps) {
		if named == "" && step.Snapshots != nil {
			return step.ID
		}
	}
	return named
}

type forkInput struct {
	Sandbox string `json:"sandbox" jsonschema:"the sandbox's id"`
	Step    string `json:"step,omitempty" jsonschema:"the latest by default"`
}

func (s *server) fork(ctx context.Context, in forkInput) (ref, error) {
	var fork *engine.Session
	err := s.with(ctx, in.Sandbox, func(session *engine.Session) error {
		run, err := s.inspect(ctx, in.Sandbox)
		if err == nil {
			fork, err = session.Fork(ctx, latest(run, in.Step))
		}
		return err
	})
	if err != nil {
		return ref{}, err
	}
	s.adopt(fork)
	return ref{fork.ID()}, nil
}

func (s *server) remove(ctx context.Context, in ref) (ref, error) {
	if _, err := s.inspect(ctx, in.Sandbox); err != nil {
		return in, err
	}
	entry := s.entry(in.Sandbox)
	entry.mu.Lock()
	defer entry.mu.Unlock()
	return in, errors.Join(entry.stop(), s.engine.Remove(ctx, in.Sandbox, engine.RemoveOptions{}))
}

type listInput struct {
	Sandbox string `json:"sandbox,omitempty" jsonschema:"if given, list this sandbox's steps"`
}

type listResult struct {
	Items   []listItem `json:"items" jsonschema:"newest first"`
	Omitted int        `json:"omitted,omitempty" jsonschema:"how many older ones are left out"`
}

type listItem struct {
	ID      string `json:"id"`
	Summary string `json:"summary"`
}

const maxItems = 100

func (s *server) list(ctx context.Context, in listInput) (listResult, error) {
	items := []listItem{}
	if in.Sandbox == "" {
		runs, err := s.engine.List(ctx)
		if err != nil {
			return listResult{}, err
		}
		for _, run := range runs {
			if run.Session {
				items = append(items, listItem{run.ID, fmt.Sprintf("%d steps, last used %s", len(run.Steps), run.Updated.Format(time.RFC3339))})
			}
		}
	} else {
		run, err := s.inspect(ctx, in.Sandbox)
		if err != nil {
			return listResult{}, err
		}
		for _, step := range slices.Backward(run.Steps) {
			items = append(items, listItem{step.ID, strings.TrimSpace(fmt.Sprintf("%s (%s) %.100s", step.Kind, step.Status, step.Title))})
		}
	}
	shown := min(len(items), maxItems)
	return listResult{items[:shown], len(items) - shown}, nil
}

type diffInput struct {
	Sandbox string `json:"sandbox" jsonschema:"the sandbox's id"`
	From    string `json:"from,omitempty" jsonschema:"a step; created by default"`
	To      string `json:"to,omitempty" jsonschema:"a step; the latest by default"`
	Patch   bool   `json:"patch,omitempty" jsonschema:"show the changed lines below /workspace, and not just the names of all changed files"`
}

type diffResult struct {
	Diff string `json:"diff"`
}

func (s *server) diff(ctx context.Context, in diffInput) (diffResult, error) {
	run, err := s.inspect(ctx, in.Sandbox)
	if err != nil {
		return diffResult{}, err
	}
	at, opts := engine.Point{Run: run.ID, Step: latest(run, in.To)}, engine.DiffOptions{Since: cmp.Or(in.From, engine.Beginning)}
	text := newClip()
	if in.Patch {
		err = s.engine.Patch(ctx, at, opts, text)
		return diffResult{text.String()}, err
	}
	changes, err := s.engine.Diff(ctx, at, opts)
	for _, c := range changes {
		fmt.Fprintln(text, c.Op, printable.Line(c.Path))
	}
	return diffResult{text.String()}, err
}
