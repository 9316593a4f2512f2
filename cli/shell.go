package cli

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
)

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

// commandStatus is the exit status of a command that belay ran for the user, and passes on.
type commandStatus int

func (s commandStatus) Error() string { return fmt.Sprint("exit status ", int(s)) }

func (a *app) shellCommand() *cobra.Command {
	var at engine.Point
	cmd := &cobra.Command{
		Use: "shell RUN STEP [-- CMD...]", Short: "Open a shell in a throwaway copy of the files after a step", Args: takes(2, 1<<20),
		Long: `Open a shell, or run CMD, in a new sandbox that has the files after a step. It has
the sandbox's environment and network, but not the run's secrets. Nothing done
there is kept. The exit status is the command's.`,
		Example: "  belay shell nightly test\n  belay shell nightly test -- go test -run TestParse ./...",
		RunE: a.withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			at.Run, at.Step = args[0], args[1]
			command := container.Cmd{Argv: args[2:], Stdin: os.Stdin}
			if len(command.Argv) == 0 {
				command.Run = "command -v bash >/dev/null && exec bash; exec sh"
			}
			restore := func() {}
			defer func() { restore() }()
			if isTerminal(os.Stdin) && isTerminal(os.Stdout) {
				command.Terminal, command.Env = followTerminal(ctx), map[string]string{"TERM": cmp.Or(os.Getenv("TERM"), "xterm")}
			}
			status, err := e.Exec(ctx, at, command, engine.ExecOptions{Stdout: a.stdout, Stderr: a.stderr, Ready: func() {
				if a.progress.close(); command.Terminal == nil {
					return
				}
				if saved, err := term.MakeRaw(0); err == nil {
					restore = func() { _ = term.Restore(0, saved) }
				}
			}})
			if err == nil && status != 0 {
				return commandStatus(status)
			}
			return err
		}),
	}
	pointFlags(cmd, &at)
	return cmd
}

// followTerminal describes the user's terminal, and reports its new sizes until ctx ends.
func followTerminal(ctx context.Context) *container.Terminal {
	size := func() container.TerminalSize {
		columns, rows, _ := term.GetSize(1) // zeros get the usual size
		return container.TerminalSize{Rows: uint16(cmp.Or(rows, 24)), Columns: uint16(cmp.Or(columns, 80))}
	}
	changed, sizes := make(chan os.Signal, 1), make(chan container.TerminalSize)
	signal.Notify(changed, syscall.SIGWINCH)
	go func() {
		for range changed {
			select {
			case sizes <- size():
			case <-ctx.Done():
				return
			}
		}
	}()
	return &container.Terminal{Size: size(), Resize: sizes}
}
