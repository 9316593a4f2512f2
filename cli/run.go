package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/belay-run/belay/backends/compose"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/printable"
	"github.com/belay-run/belay/internal/workflow"
)

func (a *app) runCommand() *cobra.Command {
	var flags startFlags
	cmd := &cobra.Command{
		Use: "run [FILE]", Short: "Run a workflow", Args: takes(0, 1),
		Long: `Run a workflow, by default belay.yaml. The steps' output goes to stdout and stderr as
it is written, and progress goes to stderr. With --json, stdout has only the result.`,
		Example: "  belay run\n  belay run belay.yaml --id weekly --input package=./cmd/...",
		RunE: func(cmd *cobra.Command, args []string) error {
			wf, err := loadWorkflow(args)
			if err != nil {
				return err
			}
			opts, err := flags.options()
			if err != nil {
				return err
			}
			opts.Options, err = flags.onTopOf(engine.Options{}, opts.Options)
			if err != nil {
				return err
			}
			return a.drive(cmd.Context(), "", func(e *engine.Engine) (*engine.Run, error) { return e.Start(cmd.Context(), wf, opts) })
		},
	}
	flags.add(a, cmd, " (default auto)")
	return a.jsonFlag(cmd)
}

func workflowFile(args []string) string { return append(args, defaultFile)[0] }

func loadWorkflow(args []string) (*engine.Workflow, error) {
	wf, err := engine.LoadWorkflow(workflowFile(args))
	if len(args) == 0 && errors.Is(err, fs.ErrNotExist) {
		err = usagef("there is no %s here; name a workflow's file, or write one with belay init", defaultFile)
	}
	return wf, err
}

func (a *app) resumeCommand() *cobra.Command {
	var flags optionFlags
	cmd := &cobra.Command{
		Use: "resume RUN", Short: "Go on with a run that crashed, failed or was stopped", Args: takes(1, 1),
		Long: `Go on with a run. Committed steps do not run again. The step that did not finish
starts over, from the files as they were before it. The run has its own copy of
the workflow and of its options, so only its secrets need to be in the environment.`,
		Example: "  belay resume nightly\n  belay resume nightly --backend docker",
		RunE: func(cmd *cobra.Command, args []string) error {
			opts, err := flags.options()
			if err != nil {
				return err
			}
			return a.drive(cmd.Context(), args[0], func(e *engine.Engine) (*engine.Run, error) {
				opts, err := flags.forRun(cmd.Context(), e, args[0], opts)
				if err != nil {
					return nil, err
				}
				return e.Resume(cmd.Context(), args[0], opts)
			})
		},
	}
	flags.add(a, cmd, asBefore)
	return a.jsonFlag(cmd)
}

func (a *app) forkCommand() *cobra.Command {
	var flags startFlags
	var opts engine.ForkOptions
	var file string
	cmd := &cobra.Command{
		Use: "fork RUN --from STEP", Short: "Start a new run from a step of another", Args: takes(1, 1),
		Long: `Start a new run that keeps the steps of RUN that had ended when STEP began, and runs
all others again, among them the branches that ran beside it. RUN stays as it is. Give
other inputs, or an edited workflow, to try something else without paying twice.`,
		Example: "  belay fork nightly --from fix --input model=opus\n  belay fork nightly --from test --file belay.yaml",
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if opts.StartOptions, err = flags.options(); err == nil && file != "" {
				opts.Workflow, err = engine.LoadWorkflow(file)
			}
			if err != nil {
				return err
			}
			return a.drive(cmd.Context(), args[0], func(e *engine.Engine) (*engine.Run, error) {
				opts.Options, err = flags.forRun(cmd.Context(), e, args[0], opts.Options)
				if err != nil {
					return nil, err
				}
				return e.Fork(cmd.Context(), args[0], opts)
			})
		},
	}
	cmd.Flags().StringVar(&opts.From, "from", "", "the first `step` to run again")
	_ = cmd.MarkFlagRequired("from") // fails only for an unknown flag
	cmd.Flags().StringVar(&file, "file", "", "use this workflow `file` in place of the run's own")
	flags.add(a, cmd, asBefore)
	return a.jsonFlag(cmd)
}

func (a *app) approveCommand() *cobra.Command {
	var flags optionFlags
	var reject, noResume bool
	var comment string
	cmd := &cobra.Command{
		Use: "approve RUN STEP", Short: "Answer a step that is waiting for approval, and go on", Args: takes(2, 2),
		Long: `Approve a step that is waiting, and go on with the run. With --reject the step
fails; in a gate's check, the comment is then the feedback for the next attempt.`,
		Example: "  belay approve nightly review\n  belay approve nightly sign-off --reject --comment 'keep the old flag' --no-resume",
		RunE: func(cmd *cobra.Command, args []string) error {
			opts, err := flags.options()
			if err != nil {
				return err
			}
			return a.drive(cmd.Context(), args[0], func(e *engine.Engine) (*engine.Run, error) {
				opts, err := flags.forRun(cmd.Context(), e, args[0], opts)
				if err != nil {
					return nil, err
				}
				answered, err := e.Approve(cmd.Context(), args[0], args[1], !reject, comment)
				if err != nil {
					return nil, err
				}
				if noResume {
					run, err := e.SetOptions(cmd.Context(), args[0], opts)
					return cmp.Or(run, answered), err
				}
				run, err := e.Resume(cmd.Context(), args[0], opts)
				return cmp.Or(run, answered), err
			})
		},
	}
	cmd.Flags().BoolVar(&reject, "reject", false, "say no")
	cmd.Flags().StringVar(&comment, "comment", "", "record this `text` with the answer")
	cmd.Flags().BoolVar(&noResume, "no-resume", false, "only record the answer, and any options for when the run is resumed")
	flags.add(a, cmd, asBefore)
	return a.jsonFlag(cmd)
}

// drive shows a run as it goes, and its result. from is the run that it starts out from, if any.
func (a *app) drive(ctx context.Context, from string, execute func(*engine.Engine) (*engine.Run, error)) error {
	e, err := a.engine(ctx)
	if err != nil {
		return err
	}
	defer e.Store.Close()
	a.progress.guardTerminal()
	// A reader that goes away, as head does, is no reason to lose a step.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	if a.json {
		a.progress.keepStdoutFree()
	}
	run, err := execute(e)
	if run == nil {
		a.offerSoundStep(ctx, e, from, err)
		return err
	}
	if err == nil && run.Fleet != nil && run.Status == engine.Running {
		run, err = a.follow(ctx, e, run)
	}
	switch {
	case run.Fleet != nil && run.Status == engine.Running:
		if a.next = fmt.Sprintf("It goes on. To follow it: belay resume %s. To stop it: belay cancel %[1]s", run.ID); err == nil {
			a.progress.note("%s", a.next)
		}
	case err != nil:
		a.next = howToContinue(run, err)
		a.offerSoundStep(ctx, e, run.ID, err)
	case run.Status == engine.Succeeded:
		a.progress.note("run %s succeeded%s", run.ID, usageText("; its agents used ", run.Usage))
	default:
		a.progress.note("the answer is recorded. To continue: belay resume %s", run.ID)
	}
	return errors.Join(err, a.report(run, func(io.Writer) {}))
}

// howToContinue returns the command that continues a run, which err, if it is known, stopped.
func howToContinue(run *engine.Run, err error) string {
	resume := "belay resume " + run.ID
	switch _, inWorkflow := errors.AsType[*workflow.Error](err); {
	case errors.Is(err, compose.ErrHostAccess):
		return "If you trust the Compose file with this machine: " + resume + " --allow-host-access"
	case inWorkflow || errors.Is(err, container.ErrNotReady):
		// A run keeps the workflow and the lab that it started with, so only a fork can take a fix.
		return fmt.Sprintf("To try again: %s\nAfter a change to the workflow or its files: belay fork %s --from STEP --file %s", resume, run.ID, shellWord(run.File))
	case errors.Is(err, engine.ErrFailed):
		resume += fmt.Sprintf("\nThat keeps the workflow as it was. After an edit: belay fork %s --from STEP --file %s", run.ID, shellWord(run.File))
	case errors.Is(err, container.ErrSnapshotTooLarge):
		resume += " --max-snapshot-size SIZE"
	case run.Status == engine.OverBudget && run.Budget.Tokens > 0 && run.Usage.Tokens() >= run.Budget.Tokens:
		resume += " --budget-tokens TOKENS"
	case run.Status == engine.OverBudget:
		resume += " --budget-usd DOLLARS"
	case run.Status == engine.Waiting && (err == nil || errors.Is(err, engine.ErrWaiting)):
		var lines []string
		questions := run.Questions()
		for _, step := range questions {
			line := fmt.Sprintf("To continue: belay approve %s %s [--reject]", run.ID, step.ID)
			if step.Answer != nil {
				line = fmt.Sprintf("Step %s has its answer. To continue: %s", step.ID, resume)
			} else if len(questions) > 1 {
				line += "   # " + printable.Line(clip(oneLine(step.Title), 60))
			}
			lines = append(lines, line)
		}
		return strings.Join(lines, "\n")
	}
	return "To continue: " + resume
}
