package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/engine"
)

// engine runs workflows on the local backend, in the site's store.
func (s *site) engine() *engine.Engine {
	return &engine.Engine{Store: s.store, Open: func(_ context.Context, req engine.BackendRequest) (engine.Backend, string, error) {
		backend, err := local.New(s.store.Dir(), req.Label, s.store.Blobs())
		return backend, "local", err
	}}
}

func (s *site) workflow(sandboxKeys, steps string) *engine.Workflow {
	text := fmt.Sprintf("version: 1\nsandboxes: {dev: {image: %s, %s}}\nsteps:\n%s", s.image, sandboxKeys, steps)
	return must(engine.ParseWorkflow(filepath.Join(s.dir, "bench.yaml"), []byte(text)))
}

// sessionWithTree returns a run that takes one step at a time. The lab must have unpacked the tree.
func (s *site) sessionWithTree() *engine.Session {
	session := must(s.engine().StartSession(s.ctx, s.workflow("copy: {tree: /workspace}", "- {id: first, run: 'true'}"), engine.StartOptions{}))
	s.later(func() { _ = session.Close() })
	return session
}

func (s *site) run(steps string) {
	must(s.engine().Start(s.ctx, s.workflow("", steps), engine.StartOptions{}))
}

// runUntilApproval runs steps that each add a small file, and stops before a last one.
func (s *site) runUntilApproval(steps int) {
	var text strings.Builder
	for i := range steps {
		fmt.Fprintf(&text, "- {id: s%d, run: echo %[1]d | tee %[1]d}\n", i)
	}
	fmt.Fprintf(&text, "- {id: wait, approve: Go on}\n- {id: last, run: '[ $(ls | wc -l) = %d ]'}\n", steps)
	if _, err := s.engine().Start(s.ctx, s.workflow("", text.String()), engine.StartOptions{ID: "steps"}); !errors.Is(err, engine.ErrWaiting) {
		check(fmt.Errorf("the run did not stop for approval: %w", err))
	}
}

func (s *site) finishRun() {
	must(s.engine().Approve(s.ctx, "steps", "wait", true, ""))
	must(s.engine().Resume(s.ctx, "steps", engine.Options{}))
}
