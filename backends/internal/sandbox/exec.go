package sandbox

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fault"
)

// shell runs the script that follows it. Without "--", one that starts with a dash would be read as options.
var shell = []string{"sh", "-c", "--"}

// ScriptOf returns the container.Cmd.Run that argv was made from, if any.
func ScriptOf(argv []string) (string, bool) {
	last := len(argv) - 1
	return argv[last], slices.Equal(argv[:last], shell)
}

// Exec is container.Backend.Exec.
func (b *Box) Exec(ctx context.Context, cmd container.Cmd) (<-chan container.IOChunk, <-chan container.ExecResult, error) {
	live, done, err := b.use(ctx)
	if err != nil {
		return nil, nil, err
	}
	chunks, results := make(chan container.IOChunk, 16), make(chan container.ExecResult, 1)
	var result container.ExecResult
	send := func(stream container.Stream) io.Writer {
		return ctxio.WriterFunc(func(p []byte) (int, error) {
			if stream == container.Stdout {
				room := container.MaxResultStdout - len(result.Stdout)
				result.Stdout = append(result.Stdout, p[:min(room, len(p))]...)
				result.StdoutTruncated = result.StdoutTruncated || len(p) > room
			}
			select {
			case chunks <- container.IOChunk{Stream: stream, Data: bytes.Clone(p)}:
			case <-live.Done():
			}
			return len(p), nil
		})
	}
	process, err := b.start(live, cmd, send(container.Stdout), send(container.Stderr))
	if err != nil {
		done()
		return nil, nil, err
	}
	if cmd.Terminal != nil {
		b.users.Go(func() { followSize(live, cmd.Terminal.Resize, process) })
	}
	go func() {
		defer done()
		exit, err := b.wait(ctx, process)
		result.ExitCode, result.OOMKilled, result.Err = exit.Code, exit.OOMKilled, err
		close(chunks)
		results <- result
		close(results)
	}()
	return chunks, results, nil
}

func followSize(ctx context.Context, sizes <-chan container.TerminalSize, process Process) {
	for {
		select {
		case size, ok := <-sizes:
			if !ok {
				return
			}
			process.Resize(size)
		case <-ctx.Done():
			return
		}
	}
}

func (b *Box) start(ctx context.Context, cmd container.Cmd, stdout, stderr io.Writer) (Process, error) {
	argv := slices.Clone(cmd.Argv)
	if (cmd.Run == "") == (len(argv) == 0) {
		return nil, invalid("a command needs exactly one of Run and Argv")
	}
	if cmd.Run != "" {
		if err := b.checkShell(ctx); err != nil {
			return nil, err
		}
		argv = append(slices.Clone(shell), cmd.Run)
	}
	for _, arg := range argv {
		if err := checkArg("the command", arg); err != nil {
			return nil, err
		}
	}
	env, err := b.commandEnv(cmd.Env)
	if err != nil {
		return nil, err
	}
	b.still.RLock()
	defer b.still.RUnlock()
	if err := b.trust.refresh(ctx); err != nil {
		return nil, fmt.Errorf("make the sandbox trust the proxy: %w", err)
	}
	return b.machine.Start(ctx, Command{
		Argv: argv, Env: env, User: cmp.Or(cmd.User, b.settings.User), Dir: b.abs(cmd.Workdir),
		Stdin: cmd.Stdin, Stdout: stdout, Stderr: stderr, Terminal: cmd.Terminal,
	})
}

// wait waits for a process, and kills it if ctx ends first.
func (b *Box) wait(ctx context.Context, process Process) (Exit, error) {
	killed := make(chan error, 1)
	stop := context.AfterFunc(ctx, func() {
		killCtx, cancel := context.WithTimeout(b.life, cleanupTimeout)
		defer cancel()
		killed <- process.Kill(killCtx)
	})
	exit, err := process.Wait()
	cancelled := !stop()
	if cancelled {
		if err = <-killed; err != nil && b.life.Err() == nil {
			err = errors.Join(ctx.Err(), err)
		} else {
			err = ctx.Err()
		}
	} else if b.life.Err() != nil {
		err = errDestroyed
	}
	if err != nil {
		return Exit{Code: -1}, err
	}
	return exit, nil
}

func (b *Box) checkShell(ctx context.Context) error {
	if b.hasShell.Load() {
		return nil
	}
	candidates := []string{"/bin/sh"}
	for dir := range strings.SplitSeq(b.settings.Env["PATH"], ":") {
		candidates = append(candidates, path.Join("/", dir, "sh"))
	}
	found, err := b.machine.HasFile(ctx, candidates)
	if err == nil && !found {
		err = fault.Newf(container.ErrNoShell, "the image has no sh, so it cannot run a script; use an image that has one (from Go, Cmd.Argv needs none)")
	}
	b.hasShell.Store(found)
	return err
}
