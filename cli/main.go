// Package cli is the belay command. It is the only place that joins the engine to backends.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"go.opentelemetry.io/otel/trace"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/printable"
	"github.com/belay-run/belay/state"
)

// Exit statuses.
const (
	exitFailed      = 1
	exitUsage       = 2
	exitEnvironment = 3
	exitWaiting     = 4
	exitInterrupted = 130
)

// app is what the commands share.
type app struct {
	stdout, stderr io.Writer
	progress       *progress
	json           bool
	// next is printed last, and tells the user how to go on.
	next string
	// notRoot says why this process could not become root of a user namespace.
	notRoot error
	// deployTo has what flags say.
	deployTo engine.DeployServer
	// store is the flag, and thisMachine overrules it if it names a bucket.
	store       string
	thisMachine bool
	// detach is for runs that go to workers.
	detach bool
	traces trace.TracerProvider
}

// Main runs the command that os.Args names, and returns the exit status.
func Main() int {
	ctx, stop := interruptible()
	defer stop()
	a := &app{stdout: os.Stdout, stderr: os.Stderr, progress: newProgress(os.Stdout, os.Stderr)}
	a.progress.adoptLibraryLogs()
	ctx, stopTraces := a.startTraces(ctx)
	defer stopTraces()

	// Whatever cobra refuses before a command starts is a matter of usage.
	started := false
	root := a.root()
	root.PersistentPreRunE = func(cmd *cobra.Command, args []string) error {
		err := errors.Join(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
		if started = err == nil; started {
			a.becomeRoot(cmd, args)
		}
		return err
	}
	cmd, err := root.ExecuteContextC(ctx)
	a.progress.close()
	if err == nil {
		return 0
	}
	if status, ok := errors.AsType[commandStatus](err); ok {
		return int(status)
	}
	status := exitStatus(err)
	if !started {
		status, a.next = exitUsage, fmt.Sprintf("Run '%s --help' for usage.", cmd.CommandPath())
	}
	if errors.Is(err, context.Canceled) {
		err = errors.New("interrupted")
	}
	if !errors.Is(err, errReported) {
		fmt.Fprintln(a.stderr, "belay:", printable.Text(strings.TrimSpace(err.Error())))
	}
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		fmt.Fprintln(a.stderr, "The disk is full. All that was committed is safe; make room, perhaps with belay gc --cache.")
	}
	if a.next != "" {
		fmt.Fprintln(a.stderr, a.next)
	}
	return status
}

// errReported marks a failure that the command has already described.
var errReported = errors.New("reported")

func exitStatus(err error) int {
	is := func(targets ...error) bool {
		for _, target := range targets {
			if errors.Is(err, target) {
				return true
			}
		}
		return false
	}
	switch {
	case is(context.Canceled, engine.ErrCancelled):
		return exitInterrupted
	case is(engine.ErrWaiting):
		return exitWaiting
	case is(engine.ErrFailed, engine.ErrOverBudget, container.ErrSnapshotTooLarge):
		return exitFailed
	case is(container.ErrInvalid, state.ErrBadRunID, state.ErrRunExists, state.ErrNoSuchRun):
		return exitUsage
	}
	return exitEnvironment
}

func usagef(format string, args ...any) error {
	return fault.Newf(container.ErrInvalid, format, args...)
}

// interruptible returns a context that the first signal to stop ends. A second one ends the process.
func interruptible() (context.Context, context.CancelFunc) {
	signals := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signals = append(signals, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(context.Background(), signals...)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}

func (a *app) root() *cobra.Command {
	root := &cobra.Command{
		Use:   "belay",
		Short: "Run workflows in sandboxes, and resume them from where they stopped",
		Long: `belay runs workflows of commands and coding agents in sandboxes. After every step
it commits the step's result together with the sandbox's files, so a run survives
a crash, and any past step can be inspected, forked or shipped.

State is kept in $BELAY_HOME, by default ~/.local/state/belay.

Exit status: 0 success, 1 the workflow failed, 2 bad usage or input,
3 the environment failed, 4 waiting for approval, 130 interrupted.`,
		Example:       "  belay init\n  belay run --id first\n  belay show first",
		Version:       version(),
		SilenceErrors: true, SilenceUsage: true, SuggestionsMinimumDistance: 1,
	}
	cobra.EnableCommandSorting = false
	group := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title})
		for _, cmd := range commands {
			cmd.GroupID = title
			root.AddCommand(cmd)
		}
	}
	group("Run workflows:", a.initCommand(), a.validateCommand(), a.runCommand(), a.resumeCommand(), a.approveCommand(), a.cancelCommand(), a.forkCommand())
	group("Look into runs:", a.uiCommand(), a.lsCommand(), a.showCommand(), a.logsCommand(), a.diffCommand(), a.applyCommand(), a.cpCommand(), a.shellCommand(), a.exportCommand())
	group("Serve and ship:", a.deployCommand(), a.serveCommand(), a.workerCommand(), a.mcpCommand())
	group("Keep the store:", a.rmCommand(), a.gcCommand(), a.verifyCommand())
	root.AddCommand(a.doctorCommand(), a.schemaCommand(), a.manCommand(), a.versionCommand())
	a.addCompletion(root)
	root.InitDefaultHelpCmd()
	help, _, _ := root.Find([]string{"help"}) // it has just been added
	help.Example, help.Args = "  belay help fork", func(_ *cobra.Command, args []string) error {
		_, _, err := root.Find(args)
		return err
	}
	root.PersistentFlags().StringVar(&a.store, "store", "", "keep runs in this `place`: s3://BUCKET/PREFIX, or a directory (default: $BELAY_STORE, or $BELAY_HOME)")
	return root
}

// takes checks the number of arguments, and shows the command's form if it is wrong.
func takes(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return fmt.Errorf("wrong number of arguments; usage: %s", cmd.UseLine())
		}
		return nil
	}
}

func (a *app) jsonFlag(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar(&a.json, "json", false, "write the result to stdout as JSON")
	return cmd
}

// release is set by the linker, in packages.
var release string

func version() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return strings.Trim(info.Main.Version, "()")
	}
	return "devel"
}

func (a *app) versionCommand() *cobra.Command {
	return a.jsonFlag(&cobra.Command{
		Use: "version", Short: "Print belay's version", Example: "  belay version", Args: takes(0, 0),
		RunE: func(*cobra.Command, []string) error {
			return a.report(struct {
				Version string `json:"version"`
			}{version()}, func(w io.Writer) { fmt.Fprintln(w, "belay version", version()) })
		},
	})
}
