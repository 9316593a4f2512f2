package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/workflow"
)

// notFoundStatus is the exit status of a command whose program does not exist.
const notFoundStatus = 127

// target is a live sandbox, or one service of a lab, as a place to run a step's scripts.
type target struct {
	backend Backend
	handle  container.Handle
	// step has the shell, the user, the directory and the timeout, and env has all of its variables.
	step *workflow.Step
	env  map[string]string
	warn func(format string, args ...any)
}

// command returns what runs a script: the interpreter of its #! line, or else the step's shell.
func (t target) command(ctx context.Context, script string) (container.Cmd, error) {
	if !t.backend.Capabilities().Shell {
		return container.Cmd{Run: script, Env: t.env}, nil // a simulation knows its scripts by their text
	}
	interpreter := workflow.Interpreter(script)
	if len(interpreter) == 0 {
		return t.inShell(script), nil
	}
	for _, program := range workflow.Programs(interpreter) {
		missing, err := t.lacks(ctx, program)
		if err != nil {
			return container.Cmd{}, err
		}
		if missing {
			t.warn("sandbox %s has no %s, so a script whose #! line names it goes to the shell instead", t.step.Sandbox, program)
			return t.inShell(script), nil
		}
	}

	// A shell reads its script as it goes, so each text has a file of its own.
	file := path.Join(container.ScratchDir, "script-"+digest.FromString(script).Encoded()[:16])
	err := t.backend.CopyTo(ctx, t.handle, []container.InputFile{{Path: file, Content: []byte(script), Mode: 0o755}})
	if err != nil {
		return container.Cmd{}, err
	}
	return container.Cmd{Argv: append(interpreter, file), Env: t.env}, nil
}

func (t target) inShell(script string) container.Cmd {
	if t.step.Shell == workflow.Bash {
		return container.Cmd{Argv: []string{"bash", "--noprofile", "--norc", "-e", "-o", "pipefail", "-c", "--", script}, Env: t.env}
	}
	return container.Cmd{Run: script, Env: t.env}
}

// lacks reports whether a program is known to be missing. In an image without sh, that is not known.
func (t target) lacks(ctx context.Context, program string) (bool, error) {
	const missing = 3
	const script = `found=$(command -v -- "$1") && [ -x "$found" ] || exit 3`
	lookUp := container.Cmd{Argv: []string{"sh", "-c", script, "sh", program}, Env: t.env}
	result := t.exec(ctx, lookUp, io.Discard, io.Discard)
	return result.ExitCode == missing, result.Err
}

// checkShell fails if the status says that a program was not found, and that program is the step's shell.
func (t target) checkShell(ctx context.Context, cmd container.Cmd, status int) error {
	if status != notFoundStatus || len(cmd.Argv) == 0 || cmd.Argv[0] != string(workflow.Bash) {
		return nil
	}
	missing, err := t.lacks(ctx, cmd.Argv[0])
	if err != nil || !missing {
		return err
	}
	return invalid("sandbox %s has no bash; use an image that has it, install it in a setup with shell: sh, or remove shell: bash", t.step.Sandbox)
}

// start starts a command as the step's user, in its directory.
func (t target) start(ctx context.Context, cmd container.Cmd) (<-chan container.IOChunk, <-chan container.ExecResult, error) {
	cmd.User = t.step.User
	cmd.Workdir = t.step.Workdir
	return t.backend.Exec(ctx, t.handle, cmd)
}

// exec runs a command to its end. An error from a writer stops it, and is then the result's.
func (t target) exec(ctx context.Context, cmd container.Cmd, stdout, stderr io.Writer) container.ExecResult {
	running, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	chunks, results, err := t.start(running, cmd)
	if err != nil {
		return container.ExecResult{ExitCode: -1, Err: err}
	}
	for chunk := range chunks {
		to := stdout
		if chunk.Stream == container.Stderr {
			to = stderr
		}
		if _, err := to.Write(chunk.Data); err != nil {
			stop(err)
		}
	}
	result := <-results
	if result.Err != nil && ctx.Err() == nil && running.Err() != nil {
		result.Err = context.Cause(running)
	}
	return result
}

var errTimedOut = errors.New("timed out")

// withTimeout ends a context with errTimedOut once the step's timeout has passed, if it has one.
func (t target) withTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	if t.step.Timeout <= 0 {
		return context.WithCancel(ctx)
	}
	return context.WithDeadlineCause(ctx, time.Now().Add(t.step.Timeout), errTimedOut)
}

// run runs a command within the step's timeout, and fails unless it exits with 0.
// Its stderr goes to log. The status is nil if the command did not exit by itself.
func (t target) run(ctx context.Context, cmd container.Cmd, stdout io.Writer, log *logWriter) (status *int, err error) {
	limited, cancel := t.withTimeout(ctx)
	defer cancel()
	result := t.exec(limited, cmd, stdout, log.stream(container.Stderr))
	if err := log.flush(); err != nil {
		return nil, err
	}
	if result.Err != nil && errors.Is(context.Cause(limited), errTimedOut) {
		return nil, failf("timed out after %s", t.step.Timeout)
	}
	if result.Err != nil {
		return nil, result.Err
	}
	if err := t.checkShell(ctx, cmd, result.ExitCode); err != nil {
		return nil, err
	}
	return &result.ExitCode, exitError(result)
}

// runScript is run for the step's own script.
func (t target) runScript(ctx context.Context, log *logWriter) (status *int, err error) {
	cmd, err := t.command(ctx, t.step.Run)
	if err != nil {
		return nil, err
	}
	return t.run(ctx, cmd, log.stream(container.Stdout), log)
}

// explainSudo adds the remedy to the failure of a command whose last output has sudo's complaint of its sandbox.
func explainSudo(failure error, sandbox *workflow.Sandbox, log *logWriter) error {
	if failure == nil || sandbox.Spec.Sudo || !strings.Contains(log.tail.String(), `"no new privileges" flag`) {
		return failure
	}
	return fmt.Errorf("%w; for sudo to work, give sandbox %s sudo: true", failure, sandbox.Name)
}

// exitError returns the verdict on a command that has exited.
func exitError(result container.ExecResult) error {
	if result.OOMKilled {
		return failf("out of memory (exit status %d); raise the sandbox's resources.memory", result.ExitCode)
	}
	if result.ExitCode != 0 {
		return failf("exit status %d", result.ExitCode)
	}
	return nil
}
