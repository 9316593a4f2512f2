package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/belay-run/belay/backends/compose"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/engine/workflow"
	"github.com/belay-run/belay/internal/fault"
)

// inputFlags are the ways to give a workflow its inputs.
type inputFlags struct {
	pairs []string
	file  string
}

func (f *inputFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringArrayVar(&f.pairs, "input", nil, "set an input, as `name=value` (repeatable)")
	cmd.Flags().StringVar(&f.file, "input-file", "", "read inputs from a YAML or JSON `file`; --input wins")
}

func (f *inputFlags) values() (map[string]string, error) {
	inputs := map[string]string{}
	if f.file != "" {
		fromFile, err := workflow.LoadInputs(f.file)
		if err != nil {
			return nil, err
		}
		maps.Copy(inputs, fromFile)
	}
	for _, pair := range f.pairs {
		name, value, ok := strings.Cut(pair, "=")
		if !ok {
			return nil, usagef("--input takes name=value, and %q has no =", pair)
		}
		inputs[name] = value
	}
	return inputs, nil
}

func (a *app) runCommand() *cobra.Command {
	opts := engine.StartOptions{Backend: "auto"}
	var inputs inputFlags
	cmd := &cobra.Command{
		Use: "run FILE", Short: "Run a workflow", Args: takes(1, 1),
		Long: `Run a workflow. The steps' output goes to stdout and stderr as it is written, and
progress goes to stderr. With --json, stdout has only the result.`,
		Example: "  belay run belay.yaml --id nightly --input package=./cmd/...",
		RunE: func(cmd *cobra.Command, args []string) error {
			wf, err := workflow.Load(args[0])
			if err != nil {
				return err
			}
			if opts.Inputs, err = inputs.values(); err != nil {
				return err
			}
			return a.drive(func(e *engine.Engine) (*engine.Run, error) { return e.Start(cmd.Context(), wf, opts) })
		},
	}
	cmd.Flags().StringVar(&opts.ID, "id", "", "name the run (default: made from the date)")
	backendFlag(cmd, &opts.Backend, "")
	hostAccessFlag(cmd, &opts.HostAccess)
	inputs.add(cmd)
	return a.jsonFlag(cmd)
}

func (a *app) resumeCommand() *cobra.Command {
	var opts engine.ResumeOptions
	var maxSize string
	cmd := &cobra.Command{
		Use: "resume RUN", Short: "Go on with a run that crashed, failed or was stopped", Args: takes(1, 1),
		Long: `Go on with a run. Committed steps do not run again. The step that did not finish
starts over, from the files as they were before it. The run has its own copy of
the workflow, so only its secrets need to be in the environment.`,
		Example: "  belay resume nightly\n  belay resume nightly --backend docker",
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if maxSize != "" {
				if opts.MaxSnapshotBytes, err = workflow.ParseSize(maxSize); err != nil {
					return usagef("--max-snapshot-size cannot be %q; %w", maxSize, err)
				}
			}
			return a.drive(func(e *engine.Engine) (*engine.Run, error) { return e.Resume(cmd.Context(), args[0], opts) })
		},
	}
	backendFlag(cmd, &opts.Backend, asBefore)
	hostAccessFlag(cmd, &opts.HostAccess)
	cmd.Flags().StringVar(&maxSize, "max-snapshot-size", "", "replace every sandbox's snapshot.max_size with this `size`, such as 2GiB")
	return a.jsonFlag(cmd)
}

// drive shows a run as it goes, and its result.
func (a *app) drive(execute func(*engine.Engine) (*engine.Run, error)) error {
	e, err := a.engine()
	if err != nil {
		return err
	}
	// A reader that goes away, as head does, is no reason to lose a step.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	if a.json {
		a.progress.keepStdoutFree()
	}
	run, err := execute(e)
	if run == nil {
		return err
	}
	if err == nil {
		a.progress.note("run %s succeeded", run.ID)
	} else {
		a.next = "To continue: belay resume " + run.ID
		if errors.Is(err, container.ErrSnapshotTooLarge) {
			a.next += " --max-snapshot-size SIZE"
		}
		if errors.Is(err, compose.ErrHostAccess) {
			a.next = "If you trust the Compose file with this machine: belay resume " + run.ID + " --allow-host-access"
		}
	}
	return errors.Join(err, a.report(run, func(io.Writer) {}))
}

func (a *app) validateCommand() *cobra.Command {
	return a.jsonFlag(&cobra.Command{
		Use: "validate FILE", Short: "Check a workflow without running it", Args: takes(1, 1),
		Example: "  belay validate belay.yaml",
		RunE: func(_ *cobra.Command, args []string) error {
			wf, err := workflow.Load(args[0])
			if err == nil {
				err = engine.Check(wf)
			}
			if err != nil && !a.json {
				return err
			}
			result := validation{Valid: err == nil, Errors: problemsOf(args[0], err)}
			reported := a.report(result, func(w io.Writer) { fmt.Fprintf(w, "%s is valid\n", args[0]) })
			if err != nil && reported == nil {
				return fault.Newf(errReported, "%w", err)
			}
			return reported
		},
	})
}

type validation struct {
	Valid  bool      `json:"valid"`
	Errors []problem `json:"errors"`
}

type problem struct {
	File    string `json:"file"`
	Line    int    `json:"line,omitempty"`
	Column  int    `json:"column,omitempty"`
	Message string `json:"message"`
}

func problemsOf(file string, err error) []problem {
	problems := []problem{}
	located, ok := errors.AsType[*workflow.Error](err)
	switch joined, isJoined := err.(interface{ Unwrap() []error }); {
	case ok && isJoined:
		for _, err := range joined.Unwrap() {
			problems = append(problems, problemsOf(file, err)...)
		}
	case ok:
		problems = append(problems, problem{located.File, located.Line, located.Column, located.Message})
	case err != nil:
		problems = append(problems, problem{File: file, Message: err.Error()})
	}
	return problems
}

func (a *app) cancelCommand() *cobra.Command {
	return a.jsonFlag(&cobra.Command{
		Use: "cancel RUN", Short: "Stop a run and remove its sandboxes; it can be resumed", Args: takes(1, 1),
		Example: "  belay cancel nightly",
		RunE: a.withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			run, err := e.Cancel(ctx, args[0])
			if err != nil {
				return err
			}
			return a.report(run, func(w io.Writer) {
				if run.Status == engine.Cancelled {
					fmt.Fprintf(w, "Run %s is cancelled. To continue: belay resume %[1]s\n", run.ID)
				} else {
					fmt.Fprintf(w, "Run %s had already stopped: %s\n", run.ID, run.Status)
				}
			})
		}),
	})
}

func (a *app) rmCommand() *cobra.Command {
	return a.jsonFlag(&cobra.Command{
		Use: "rm RUN...", Short: "Delete runs that are not running", Args: takes(1, 1<<20),
		Example: "  belay rm nightly",
		RunE: a.withEngine(func(ctx context.Context, e *engine.Engine, ids []string) error {
			removed := []string{}
			var errs []error
			for _, id := range ids {
				if err := e.Remove(ctx, id); err != nil {
					errs = append(errs, err)
				} else {
					removed = append(removed, id)
				}
			}
			return errors.Join(append(errs, a.report(struct {
				Removed []string `json:"removed"`
			}{removed}, func(w io.Writer) {
				for _, id := range removed {
					fmt.Fprintln(w, "Removed", id)
				}
			}))...)
		}),
	})
}
