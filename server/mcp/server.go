// Package mcp gives any agent sandboxes, over the Model Context Protocol.
//
// Each sandbox is an engine.Session, so every command's files are committed, and
// the sandbox is there again after the server restarts. The agent is not trusted:
// it chooses among the images that the server was given, and nothing else.
package mcp

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
)

// Config says what sandboxes the agent gets.
type Config struct {
	// Images lists those that it may choose from. The first is the default.
	Images  []string
	Network container.Network
	// Repo, if set, is a path in a git checkout that each new sandbox gets in /workspace, as with a workflow's repo.
	Repo string
	// Copy, if set, is a directory of the host that each new sandbox gets in /workspace.
	Copy    string
	Backend string
	Version string
}

// maxOpen is how many sandboxes run at once. Beyond that, the one that has been idle longest is stopped until it is next used.
const maxOpen = 16

type server struct {
	engine *engine.Engine
	config Config

	mu      sync.Mutex
	entries []*entry // running or stopped, least recently used first
}

// entry is a sandbox. Its session is nil while it is stopped.
type entry struct {
	id      string
	mu      sync.Mutex
	session *engine.Session
}

// Serve answers the requests in in until it ends, or ctx does.
func Serve(ctx context.Context, e *engine.Engine, config Config, in io.ReadCloser, out io.WriteCloser) (err error) {
	if len(config.Images) == 0 {
		return errors.New("the server needs an image")
	}
	s := &server{engine: e, config: config}
	if _, err := s.workflow(""); err != nil {
		return err
	}
	defer func() {
		for _, entry := range s.entries {
			entry.mu.Lock()
			err = errors.Join(err, entry.stop())
			entry.mu.Unlock()
		}
	}()
	protocol := sdk.NewServer(&sdk.Implementation{Name: "belay", Version: config.Version}, &sdk.ServerOptions{
		Instructions: "Sandboxes are isolated Linux systems. Their files are saved after every command, so any step can be rolled back to or forked. " +
			"Background processes do not survive a rollback, a fork or a restart of this server.",
	})
	s.addTools(protocol)
	return protocol.Run(ctx, tolerantTransport(in, out, maxRequestBytes))
}

func (e *entry) stop() (err error) {
	if e.session != nil {
		err, e.session = e.session.Close(), nil
	}
	return err
}

// workflow describes a new sandbox.
func (s *server) workflow(image string) (*engine.Workflow, error) {
	if image == "" {
		image = s.config.Images[0]
	}
	if !slices.Contains(s.config.Images, image) {
		return nil, fmt.Errorf("this server has no image %q; use one of: %s", image, strings.Join(s.config.Images, ", "))
	}
	quoted := func(v any) []byte {
		data, _ := json.Marshal(v) // strings always have a form, and JSON is YAML
		return data
	}
	text := fmt.Sprintf("version: 1\nname: mcp\nsteps: [{id: created, run: ':'}]\nsandboxes:\n  main:\n    image: %s\n", quoted(image))
	switch network := s.config.Network; network.Mode {
	case container.NetworkAllow:
		text += fmt.Sprintf("    network: {allow: %s}\n", quoted(network.Allow))
	case container.NetworkFull:
		text += "    network: full\n"
	default:
	}
	if s.config.Repo != "" {
		text += fmt.Sprintf("    repo: %s\n", quoted(s.config.Repo))
	}
	if s.config.Copy != "" {
		text += fmt.Sprintf("    copy: {%s: /workspace}\n", quoted(s.config.Copy))
	}
	wf, err := engine.ParseWorkflow("mcp", []byte(text))
	if err == nil {
		err = wf.Check()
	}
	return wf, err
}

// entry returns a sandbox's entry, as the most recently used.
func (s *server) entry(id string) *entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	found := &entry{id: id}
	if i := slices.IndexFunc(s.entries, func(e *entry) bool { return e.id == id }); i >= 0 {
		found = s.entries[i]
		s.entries = slices.Delete(s.entries, i, i+1)
	}
	s.entries = append(s.entries, found)
	for _, idle := range s.entries[:max(0, len(s.entries)-maxOpen)] {
		if idle.mu.TryLock() {
			_ = idle.stop() // what it leaves is removed when it is next opened
			idle.mu.Unlock()
		}
	}
	return found
}

func (s *server) adopt(session *engine.Session) {
	entry := s.entry(session.ID())
	entry.mu.Lock()
	defer entry.mu.Unlock()
	entry.session = session
}

// with calls fn with a sandbox's session, opening it if need be. Calls on one sandbox take turns.
func (s *server) with(ctx context.Context, id string, fn func(*engine.Session) error) (err error) {
	run, err := s.inspect(ctx, id)
	if err != nil {
		return err
	}
	entry := s.entry(id)
	entry.mu.Lock()
	defer entry.mu.Unlock()
	if entry.session == nil {
		if err := s.checkNetwork(run); err != nil {
			return err
		}
		if entry.session, err = s.engine.OpenSession(ctx, id, engine.Options{Backend: s.config.Backend}); err != nil {
			return err
		}
	}
	if err = fn(entry.session); errors.Is(err, container.ErrUnavailable) {
		_ = entry.stop() // so that the next call starts afresh
	}
	return err
}

// inspect keeps the user's own runs out of the agent's sight.
func (s *server) inspect(ctx context.Context, id string) (*engine.Run, error) {
	run, err := s.engine.Inspect(ctx, id)
	if err != nil || !run.Session {
		return nil, fmt.Errorf("there is no sandbox %q; the tool list shows them all", id)
	}
	return run, nil
}
