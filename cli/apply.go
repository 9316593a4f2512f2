package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/printable"
)

func (a *app) applyCommand() *cobra.Command {
	var at engine.Point
	opts := engine.ApplyOptions{CurrentDir: "."}
	cmd := &cobra.Command{
		Use: "apply RUN [STEP]", Short: "Bring a run's work into your git checkout", Args: takes(1, 2),
		Long: `Merge what a run did to its repo into your working tree, up to STEP, or else as
of its last committed files. Edits that you have made meanwhile stay, and so do
your index and your branch. On a conflict nothing changes.

With --branch, the working tree is left alone. The new branch has the sandbox's
commits, and one more for what was uncommitted there.`,
		Example: "  belay apply nightly\n  belay apply nightly fix --branch fixed",
	}
	cmd.RunE = a.withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
		if cmd.Flags().Changed("branch") && opts.Branch == "" {
			return usagef("--branch needs a name")
		}
		at.Run = args[0]
		if len(args) > 1 {
			at.Step = args[1]
		}
		applied, err := e.Apply(ctx, at, opts)
		if errors.Is(err, engine.ErrConflict) {
			return a.reportConflicts(applied, branchCommand(at, opts, applied))
		}
		if err != nil {
			return err
		}
		if applied.Branch != "" {
			return a.report(applied, func(w io.Writer) { describeBranch(w, applied) })
		}
		return a.report(applied, func(w io.Writer) { describeApplied(w, applied, branchCommand(at, opts, applied)) })
	})
	cmd.Flags().StringVar(&opts.Branch, "branch", "", "make a branch of this `name`, and leave the working tree alone")
	cmd.Flags().StringVar(&opts.Into, "into", "", "use the checkout in this `directory` (default: the current one if it is of the same repository, else the run's)")
	cmd.Flags().StringVar(&at.Sandbox, "sandbox", "", "the sandbox's `name`, if several have a repo")
	return a.jsonFlag(cmd)
}

// branchCommand returns the command that takes the same work as a branch.
func branchCommand(at engine.Point, opts engine.ApplyOptions, applied *engine.Applied) string {
	words := []string{"belay", "apply", at.Run, applied.Step}
	if at.Sandbox != "" {
		words = append(words, "--sandbox", at.Sandbox)
	}
	if opts.Into != "" {
		words = append(words, "--into", opts.Into)
	}
	words = append(words, "--branch", "belay/"+at.Run)
	for i, word := range words {
		words[i] = shellWord(word)
	}
	return strings.Join(words, " ")
}

func (a *app) reportConflicts(applied *engine.Applied, command string) error {
	if err := a.report(applied, func(io.Writer) {}); err != nil {
		return err
	}
	fmt.Fprintf(a.stderr, "belay: nothing was changed, as the run's work conflicts with what is in %s:\n",
		printable.Line(applied.Checkout))
	for _, p := range applied.Conflicts {
		fmt.Fprintln(a.stderr, " ", printable.Line(p))
	}
	fmt.Fprintln(a.stderr, "To get it as a branch, which git can merge:", command)
	return commandStatus(exitFailed)
}

func describeApplied(w io.Writer, applied *engine.Applied, command string) {
	for _, c := range applied.Changes {
		fmt.Fprintln(w, strings.ToUpper(c.Op[:1]), printable.Line(c.Path))
	}
	checkout := printable.Line(applied.Checkout)
	if len(applied.Changes) == 0 {
		fmt.Fprintf(w, "Nothing to change: %s has all the work up to step %s.\n", checkout, applied.Step)
	} else {
		fmt.Fprintf(w, "Changed %s in %s, with the work up to step %s.\n", count(len(applied.Changes), "file"), checkout, applied.Step)
	}
	if applied.Committed {
		fmt.Fprintln(w, "The sandbox also has commits. To keep them:", command)
	}
}

func describeBranch(w io.Writer, applied *engine.Applied) {
	fmt.Fprintf(w, "Made the branch %s in %s, with %s, up to step %s.\n",
		printable.Line(applied.Branch), printable.Line(applied.Checkout), count(applied.NewCommits, "new commit"), applied.Step)
	for _, dir := range applied.Submodules {
		fmt.Fprintf(w, "The submodule %s has a branch of the same name.\n", printable.Line(dir))
	}
	// The branch has the files that went in uncommitted, and git merges onto no file that is still so.
	fmt.Fprintln(w, "To merge it, first commit what you have, untracked files too. Then: git merge", printable.Line(shellWord(applied.Branch)))
}
