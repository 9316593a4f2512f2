package fake

import (
	"context"
	"fmt"
	"net"
	"strings"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/procs"
)

type machine struct {
	backend *Backend
	files   *memFS
	exclude fstree.Filter
	life    context.Context //nolint:containedctx // ends the scripts when the sandbox is destroyed
	destroy context.CancelFunc
	// booted is set by the first CopyIn, which makes the working directory and is no user's call.
	booted bool
}

func (b *Backend) boot(ctx context.Context, plan sandbox.Plan) (sandbox.Machine, error) {
	if err := b.fault(OpStart); err != nil {
		return nil, err
	}
	m := &machine{backend: b, files: newMemFS(), exclude: sandbox.Excludes(&plan.Settings)}
	if err := m.files.apply(sandbox.Merged(ctx, b.blobs, plan.Layers)); err != nil {
		return nil, err
	}
	m.life, m.destroy = context.WithCancel(context.WithoutCancel(ctx))
	return m, nil
}

func (m *machine) Start(_ context.Context, cmd sandbox.Command) (sandbox.Process, error) {
	if err := m.backend.fault(OpExec); err != nil {
		return nil, err
	}
	p := &Process{
		Argv: cmd.Argv, Env: map[string]string{}, Workdir: cmd.Dir,
		Stdin: cmd.Stdin, Stdout: cmd.Stdout, Stderr: cmd.Stderr, files: m.files,
	}
	if p.Stdin == nil {
		p.Stdin = strings.NewReader("")
	}
	for _, kv := range cmd.Env {
		name, value, _ := strings.Cut(kv, "=")
		p.Env[name] = value
	}
	var script Script
	if p.Command, script = m.backend.script(cmd.Argv); script == nil {
		script = unscripted
	}
	ctx, kill := context.WithCancel(m.life)
	running := &process{status: make(chan int, 1), kill: kill}
	go func() {
		defer kill()
		running.status <- script(ctx, p)
	}()
	return running, nil
}

func unscripted(_ context.Context, p *Process) int {
	fmt.Fprintf(p.Stderr, "the fake backend has no script for %q\n", p.Command)
	return 127
}

type process struct {
	status chan int
	kill   context.CancelFunc
}

func (p *process) Wait() (sandbox.Exit, error) { return sandbox.Exit{Code: <-p.status}, nil }

func (p *process) Kill(context.Context) error {
	p.kill()
	return nil
}

func (*process) Resize(container.TerminalSize) {}

// Listen has nothing to hear: scripts make no connections from inside.
func (*machine) Listen(context.Context, []int, func(int, net.Conn)) (func(), error) {
	return func() {}, nil
}

// HasFile is asked only about the shell, which scripts stand in for.
func (*machine) HasFile(context.Context, []string) (bool, error) { return true, nil }

func (m *machine) CopyIn(_ context.Context, owner fstree.Owner, entries fstree.Stream) error {
	if !m.booted {
		m.booted = true
	} else if err := m.backend.fault(OpCopyIn); err != nil {
		return err
	}
	return m.files.copyIn(owner, entries)
}

func (m *machine) CopyOut(_ context.Context, p string, sink fstree.Sink) error {
	if err := m.backend.fault(OpCopyOut); err != nil {
		return err
	}
	return m.files.copyOut(p, sink)
}

// Processes has none to list: a script leaves nothing running.
func (*machine) Processes(context.Context) ([]procs.Process, error) { return nil, nil }

// Freeze has nothing to stop: a scan is a copy of the files, taken in one go.
func (m *machine) Freeze(context.Context) (func() error, error) {
	return func() error { return nil }, m.backend.fault(OpSnapshot)
}

func (m *machine) Files() fstree.Source { return &memSource{files: m.files, exclude: m.exclude} }

func (m *machine) Destroy(context.Context) error {
	m.destroy()
	return m.backend.fault(OpDestroy)
}
