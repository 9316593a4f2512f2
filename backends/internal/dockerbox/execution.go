package dockerbox

import (
	"context"
	"io"
	"strings"
	"time"

	"github.com/docker/docker/api/types"
	dockercontainer "github.com/docker/docker/api/types/container"
	"github.com/docker/docker/pkg/stdcopy"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
)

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
		defer d.hangUpIfLost(containerID, id, conn.Close)()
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
