package dockerbox

import (
	"context"
	"errors"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/docker/docker/api/types"
	dockercontainer "github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/events"
	"github.com/docker/docker/api/types/filters"
	"github.com/docker/docker/pkg/stdcopy"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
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

// execution is one exec of the daemon's.
type execution struct {
	id string
	// ended is closed when code and err are set.
	ended chan struct{}
	code  int
	err   error
}

func (e *execution) wait() (int, error) {
	<-e.ended
	return e.code, e.err
}

// attach starts an exec and returns its connection.
func (d *Daemon) attach(ctx context.Context, containerID string, options dockercontainer.ExecOptions) (execID string, conn types.HijackedResponse, err error) {
	options.AttachStdout, options.AttachStderr = true, true
	created, err := d.Client.ContainerExecCreate(ctx, containerID, options)
	if err == nil {
		conn, err = d.Client.ContainerExecAttach(ctx, created.ID, dockercontainer.ExecAttachOptions{Tty: options.Tty})
		// The client gives a refused upgrade no type.
		if err != nil && strings.HasSuffix(err.Error(), "received 409") {
			return "", conn, fault.Newf(container.ErrUnavailable, "start a command: the container is not running")
		}
	}
	return created.ID, conn, d.Classify("start a command", err)
}

// exec returns once the command has started. Ending ctx abandons it, and kills nothing.
func (d *Daemon) exec(ctx context.Context, containerID string, cmd sandbox.Command) (*execution, error) {
	starting, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	id, conn, err := d.attach(starting, containerID, dockercontainer.ExecOptions{
		Cmd: cmd.Argv, Env: cmd.Env, User: cmd.User, WorkingDir: cmd.Dir, AttachStdin: cmd.Stdin != nil,
		// With a terminal the daemon watches for keys that detach, and holds back the first. Nobody types these.
		Tty: cmd.Terminal != nil, DetachKeys: "ctrl-^,ctrl-^,ctrl-@,ctrl-^",
	})
	if err != nil {
		return nil, err
	}
	// The daemon answers before it starts the command, which a pause could still overtake.
	if _, err := d.awaitExec(starting, id, false); err != nil {
		conn.Close()
		return nil, err
	}
	if cmd.Stdin != nil {
		go func() {
			_, _ = io.Copy(conn.Conn, cmd.Stdin) // the command need not read it all
			if cmd.Terminal == nil {
				_ = conn.CloseWrite()
			}
		}()
	}
	e := &execution{id: id, ended: make(chan struct{})}
	go func() {
		defer close(e.ended)
		defer context.AfterFunc(ctx, conn.Close)()
		output := newBacklog(conn.Reader)
		var err error
		if cmd.Terminal != nil {
			_, err = io.Copy(cmd.Stdout, output)
		} else {
			_, err = stdcopy.StdCopy(cmd.Stdout, cmd.Stderr, output)
		}
		conn.Close()
		output.Close()
		if err != nil {
			e.err = fault.Newf(container.ErrUnavailable, "lost the command's output: %w", err)
			return
		}
		if e.code, e.err = d.awaitExec(ctx, id, true); e.code == 128+9 {
			e.err = d.checkRunning(ctx, containerID)
		}
	}()
	return e, nil
}

// awaitExec polls until an exec has started, or has ended. Before it starts, it
// looks just like one that exited with 0, but for having no process ID.
func (d *Daemon) awaitExec(ctx context.Context, id string, ended bool) (code int, err error) {
	for pause := time.Millisecond; ; pause = min(pause+pause/2, 50*time.Millisecond) {
		state, err := d.Client.ContainerExecInspect(ctx, id)
		if err != nil {
			return 0, d.Classify("the sandbox was lost while a command ran", err)
		}
		if (state.Pid != 0 || state.ExitCode != 0) && (!ended || !state.Running) {
			return state.ExitCode, nil
		}
		time.Sleep(pause)
	}
}

// Alive reports whether a container is sure to have a process. Unlike
// inspecting it, which can lag behind its death, this asks the runtime.
func (d *Daemon) Alive(ctx context.Context, id string) bool {
	top, err := d.Client.ContainerTop(ctx, id, nil)
	return err == nil && len(top.Processes) > 0
}

// checkRunning tells a command that was killed from one that died with its container.
func (d *Daemon) checkRunning(ctx context.Context, id string) error {
	if d.Alive(ctx, id) {
		return nil
	}
	found, err := d.Client.ContainerInspect(ctx, id)
	if err == nil && !found.State.Running {
		err = fault.Newf(container.ErrUnavailable, "its container stopped")
	}
	return d.Classify("the sandbox was lost while a command ran", err)
}
