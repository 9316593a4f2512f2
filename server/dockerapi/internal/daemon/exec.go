package daemon

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"strconv"
	"strings"
	"time"

	"github.com/docker/docker/api/types/backend"
	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/events"
	"github.com/moby/term"

	"github.com/belay-run/belay/internal/lifecycle"
)

// keepExecs is how long one that has ended can still be inspected, at least.
const keepExecs = 5 * time.Minute

type execution struct {
	id   string
	box  *box
	opts container.ExecOptions
	keys []byte

	claimed bool
	pid     int
	// code and ended are set together.
	code  *int
	ended time.Time
}

func (e *execution) action(kind events.Action) events.Action {
	return kind + events.Action(": "+strings.Join(e.opts.Cmd, " "))
}

// CreateExec returns the ID of a command that is yet to be started.
func (d *Daemon) CreateExec(ref string, opts container.ExecOptions) (string, error) {
	if len(opts.Cmd) == 0 {
		return "", invalid("No exec command specified")
	}
	keys, err := parseDetachKeys(opts.DetachKeys)
	if err != nil {
		return "", err
	}
	if err := checkEnv(opts.Env); err != nil {
		return "", err
	}
	if err := checkWorkdir(opts.WorkingDir); err != nil {
		return "", err
	}
	if opts.Privileged {
		return "", unsupported("an exec has its container's privileges in belay, and cannot be given more")
	}
	id := newID()
	_, err = d.find(ref, func(c *box) error {
		if err := c.usable(); err != nil {
			return err
		}
		maps.DeleteFunc(d.execs, func(_ string, e *execution) bool { return e.code != nil && time.Since(e.ended) > keepExecs })
		d.execs[id] = &execution{id: id, box: c, opts: opts, keys: keys}
		d.emit(c, d.execs[id].action(events.ActionExecCreate), "execID", id)
		return nil
	})
	return id, err
}

// findExec calls check with mu held.
func (d *Daemon) findExec(id string, check func(*execution) error) (*execution, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	e := d.execs[id]
	if e == nil {
		return nil, notFound("No such exec instance: %s", id)
	}
	return e, check(e)
}

// StartExec returns when the command has ended, or its client has detached. With opts.Detach, it does not call connect.
func (d *Daemon) StartExec(ctx context.Context, id string, opts container.ExecStartOptions, connect Connect) error {
	e, err := d.findExec(id, func(e *execution) error {
		if e.claimed {
			return conflict("exec command %s has already been started", id)
		}
		err := e.box.usable()
		if e.claimed = err == nil; e.claimed {
			d.emit(e.box, e.action(events.ActionExecStart), "execID", id)
		}
		return err
	})
	if err != nil {
		return err
	}
	process := processOf(e.box, e.opts.Cmd, e.opts.Tty)
	process.Env, process.User, process.Workdir = setEnv(process.Env, e.opts.Env...), cmp.Or(e.opts.User, process.User), cmp.Or(e.opts.WorkingDir, process.Workdir)
	process.Size = terminalSize(*cmp.Or(opts.ConsoleSize, e.opts.ConsoleSize, new([2]uint)))

	ctx, leave := context.WithCancel(ctx)
	defer leave()
	client := Client{Stdout: io.Discard, Stderr: io.Discard}
	if !opts.Detach {
		if client, err = connect(opts.Tty); err != nil {
			d.endExec(e, lifecycle.Exit{Code: 126})
			return err
		}
	}
	output := client.only(e.opts.AttachStdout, e.opts.AttachStderr)
	stdio := lifecycle.Stdio{
		Output: func(chunk lifecycle.Chunk) { _ = output.write(chunk) }, // the command outlives its client
		Started: func(pid int) {
			if d.update(e.box, func() { e.pid = pid }); opts.Detach {
				leave()
			}
		},
	}
	if process.Stdin = e.opts.AttachStdin && !opts.Detach; process.Stdin {
		if stdio.Stdin = client.In; process.Terminal {
			stdio.Stdin = watchedInput{term.NewEscapeProxy(client.In, e.keys), func(detached bool) {
				if detached {
					d.update(e.box, func() { d.emit(e.box, events.ActionExecDetach, "execID", id) })
					leave()
				}
			}}
		}
	}
	err = d.detached(ctx, func() error {
		exit, err := d.Runtime.Exec(d.life, e.box.ID, id, &process, stdio)
		if err != nil {
			fmt.Fprintf(client.Stdout, "exec failed: %v\r\n", err) // where Docker's clients look for it
			if exit.Code = codeOf(err, 126); e.pid != 0 {
				exit.Code = -1
			}
		}
		d.endExec(e, exit)
		return explain(e.box, err)
	})
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func (d *Daemon) endExec(e *execution, exit lifecycle.Exit) {
	d.update(e.box, func() {
		if e.code, e.ended = &exit.Code, time.Now(); exit.OOMKilled {
			d.emit(e.box, events.ActionOOM)
		}
		d.emit(e.box, events.ActionExecDie, "execID", e.id, "exitCode", strconv.Itoa(exit.Code))
	})
}

// ResizeExec sizes a command's terminal, once it has one.
func (d *Daemon) ResizeExec(ctx context.Context, id string, rows, columns uint) error {
	e, err := d.findExec(id, func(*execution) error { return nil })
	if err != nil {
		return err
	}
	starting, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	if d.await(starting, e.box, func() bool { return e.pid != 0 || e.code != nil }) != nil {
		return conflict("exec command %s has not been started", id)
	}
	return explain(e.box, d.Runtime.Resize(ctx, e.box.ID, id, terminalSize([2]uint{rows, columns})))
}

// InspectExec describes a command.
func (d *Daemon) InspectExec(id string) (found *backend.ExecInspect, err error) {
	_, err = d.findExec(id, func(e *execution) error {
		o := &e.opts
		found = &backend.ExecInspect{
			ID: id, ContainerID: e.box.ID, Running: e.claimed && e.code == nil, ExitCode: e.code, Pid: e.pid,
			OpenStdin: o.AttachStdin, OpenStdout: o.AttachStdout, OpenStderr: o.AttachStderr, DetachKeys: e.keys,
			ProcessConfig: &backend.ExecProcessConfig{Tty: o.Tty, Entrypoint: o.Cmd[0], Arguments: o.Cmd[1:], Privileged: &o.Privileged, User: o.User},
		}
		return nil
	})
	return found, err
}
