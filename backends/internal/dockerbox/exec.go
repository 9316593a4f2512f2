package dockerbox

import (
	"context"
	"errors"
	"strconv"
	"time"

	dockercontainer "github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/events"
	"github.com/docker/docker/api/types/filters"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/guest"
	"github.com/belay-run/belay/internal/procs"
)

// tagScript tags a command without belay-init. Shells disagree on the limit's letter.
const tagScript = `ulimit -S -x "$1" 2>/dev/null || ulimit -S -w "$1" 2>/dev/null; shift; exec "$@"`

// Start implements sandbox.Machine.
func (m *Machine) Start(ctx context.Context, cmd sandbox.Command) (sandbox.Process, error) {
	p := &process{machine: m, tag: procs.NewTag()}
	if m.daemon.Runtime != "" {
		p.tag = 0 // gVisor has no such limit to hold one
	}
	switch tag := strconv.FormatUint(uint64(p.tag), 10); {
	case m.HasInit:
		cmd.Argv = append([]string{guest.Path, "relay", tag}, cmd.Argv...)
	case m.shell != "":
		cmd.Argv = append([]string{m.shell, "-c", tagScript, "sh", tag}, cmd.Argv...)
	}
	// Once asked for, the command may start whatever becomes of ctx, and must then be killed.
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	p.oomKilled = m.watchMemory(ctx)
	exec, err := m.daemon.exec(ctx, m.ID, cmd)
	if err != nil {
		cancel()
		p.oomKilled(0)
		return nil, err
	}
	if p.execution, p.cancel = exec, cancel; cmd.Terminal != nil {
		p.Resize(cmd.Terminal.Size)
	}
	return p, nil
}

type process struct {
	*execution
	machine   *Machine
	tag       procs.Tag
	cancel    context.CancelFunc
	oomKilled func(patience time.Duration) bool
}

func (p *process) Wait() (sandbox.Exit, error) {
	defer p.cancel()
	code, err := p.wait()
	var patience time.Duration
	if code == 128+9 { // the daemon may hear of the exit before it hears why
		patience = 500 * time.Millisecond
	}
	oom := p.oomKilled(patience)
	return sandbox.Exit{Code: code, OOMKilled: oom && code != 0}, err
}

func (p *process) Resize(size container.TerminalSize) {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	// This fails once the command has exited, when its size no longer matters.
	_ = p.machine.daemon.Client.ContainerExecResize(ctx, p.id, dockercontainer.ResizeOptions{Height: uint(size.Rows), Width: uint(size.Columns)})
}

func (p *process) Kill(ctx context.Context) error {
	defer p.cancel()
	if p.tag == 0 {
		return p.machine.daemon.Client.ContainerKill(ctx, p.machine.ID, "KILL")
	}
	// The command may not have taken its tag yet, so only a round after its end is the last.
	for ended := false; ; {
		select {
		case <-p.ended:
			ended = true
		default:
		}
		if err := p.machine.kill(ctx, p.tag); err != nil {
			// Nothing may outlive a cancelled command, so the sandbox goes with it.
			return errors.Join(err, p.machine.daemon.Client.ContainerKill(ctx, p.machine.ID, "KILL"))
		}
		if ended {
			return nil
		}
		select {
		case <-p.ended:
		case <-time.After(100 * time.Millisecond):
		}
	}
}

// watchMemory listens for the event that the daemon raises from the container's
// cgroup. The function that it returns stops listening, and must be called once.
func (m *Machine) watchMemory(ctx context.Context) func(patience time.Duration) bool {
	if !m.LimitsMemory {
		return func(time.Duration) bool { return false }
	}
	ctx, cancel := context.WithCancel(ctx)
	heard, failed := m.daemon.Client.Events(ctx, events.ListOptions{
		Filters: filters.NewArgs(filters.Arg("container", m.ID), filters.Arg("event", string(events.ActionOOM))),
	})
	return func(patience time.Duration) (oom bool) {
		select {
		case <-heard:
			oom = true
		case <-failed:
		case <-time.After(max(patience, time.Millisecond)):
		}
		cancel()
		<-failed
		return oom
	}
}
