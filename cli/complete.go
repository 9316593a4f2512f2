package cli

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/printable"
)

// addCompletion adds the completion command, and completes each argument by its name in its command's Use.
func (a *app) addCompletion(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	completion, _, _ := root.Find([]string{"completion"}) // it has just been added
	completion.Short, completion.Example = "Print a script with which a shell completes commands, runs and steps", "  source <(belay completion bash)"
	// Without these, a slip in a name would print help, to be run as a script, and succeed.
	completion.Use, completion.Args = "completion SHELL", nil
	completion.RunE = func(*cobra.Command, []string) error { return usagef("name a shell: bash, zsh, fish or powershell") }
	for _, shell := range completion.Commands() {
		shell.Example = "  belay completion " + shell.Name() + " > belay." + shell.Name()
	}
	steps := func(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
		return startingWith(typed, a.aboutRun(cmd, args, stepChoices(cmd))), cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveKeepOrder
	}
	sandboxes := func(cmd *cobra.Command, args []string, _ string) ([]cobra.Completion, cobra.ShellCompDirective) {
		return a.aboutRun(cmd, args, func(run *engine.Run) []string { return slices.Sorted(maps.Keys(run.Images)) }), cobra.ShellCompDirectiveNoFileComp
	}
	deploy, _, _ := root.Find([]string{"deploy"})
	for _, cmd := range slices.Concat(root.Commands(), deploy.Commands()) {
		if cmd.ValidArgsFunction == nil && cmd.ValidArgs == nil {
			cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
				switch argumentName(cmd, len(args)) {
				case "RUN":
					return startingWith(typed, a.runChoices(cmd, args)), cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveKeepOrder
				case "STEP":
					return steps(cmd, args, typed)
				case "RUN:STEP:PATH":
					return a.pointChoices(cmd, typed), cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
				case "DIR":
					return nil, cobra.ShellCompDirectiveFilterDirs
				case "FILE", "DEST":
					return nil, cobra.ShellCompDirectiveDefault
				}
				return nil, cobra.ShellCompDirectiveNoFileComp
			}
		}
		backends := backendNames
		if cmd.Name() == "serve" {
			backends = []string{"local", "fake"}
		}
		for name, complete := range map[string]cobra.CompletionFunc{
			"from": steps, "since": steps, "sandbox": sandboxes, "input": cobra.NoFileCompletions, "id": cobra.NoFileCompletions,
			"backend":   cobra.FixedCompletions(backends, cobra.ShellCompDirectiveNoFileComp),
			"log-level": cobra.FixedCompletions([]string{"debug", "info", "warn", "error"}, cobra.ShellCompDirectiveNoFileComp),
		} {
			_ = cmd.RegisterFlagCompletionFunc(name, complete) // fails for a flag that the command lacks
		}
	}
}

func argumentName(cmd *cobra.Command, index int) string {
	names := strings.Fields(cmd.Use)[1:]
	if len(names) == 1 && strings.Contains(names[0], "...") {
		index = 0
	}
	if index >= len(names) {
		return ""
	}
	return strings.Trim(names[index], "[].")
}

func startingWith(typed string, choices []string) []string {
	return slices.DeleteFunc(choices, func(choice string) bool { return !strings.HasPrefix(choice, typed) })
}

// peek offers nothing if the store is slow or broken: a shell is no place for that error.
func (a *app) peek(cmd *cobra.Command, look func(context.Context, *engine.Engine)) {
	ctx, cancel := context.WithTimeout(cmd.Context(), 3*time.Second)
	defer cancel()
	if e, err := a.engine(ctx); err == nil {
		defer e.Store.Close()
		look(ctx, e)
	}
}

func (a *app) runChoices(cmd *cobra.Command, given []string) (choices []string) {
	a.peek(cmd, func(ctx context.Context, e *engine.Engine) {
		runs, _ := e.List(ctx)
		for _, run := range runs {
			useless := cmd.Name() == "approve" && len(run.Questions()) == 0 || cmd.Name() == "resume" && run.Status == engine.Succeeded
			if !useless && !slices.Contains(given, run.ID) {
				choices = append(choices, cobra.CompletionWithDesc(run.ID, string(run.Status)+", "+printable.Line(clip(run.Name, 40))))
			}
		}
	})
	return choices
}

// aboutRun returns choices from the run that the first argument names.
func (a *app) aboutRun(cmd *cobra.Command, args []string, from func(*engine.Run) []string) (choices []string) {
	if len(args) > 0 {
		a.peek(cmd, func(ctx context.Context, e *engine.Engine) {
			if run, err := e.Inspect(ctx, args[0]); err == nil {
				choices = from(run)
			}
		})
	}
	return choices
}

func stepChoices(cmd *cobra.Command) func(*engine.Run) []string {
	return func(run *engine.Run) (choices []string) {
		steps := run.Steps
		if cmd.Name() == "approve" {
			steps = run.Questions()
		}
		for _, step := range steps {
			choices = append(choices, cobra.CompletionWithDesc(step.ID, string(step.Status)))
		}
		return choices
	}
}

// pointChoices completes RUN:STEP:PATH up to the path.
func (a *app) pointChoices(cmd *cobra.Command, typed string) (choices []string) {
	run, _, hasRun := strings.Cut(typed, ":")
	prefix := ""
	if hasRun {
		prefix, choices = run+":", a.aboutRun(cmd, []string{run}, stepChoices(cmd))
	} else {
		choices = a.runChoices(cmd, nil)
	}
	for i, choice := range choices {
		choices[i] = prefix + strings.Replace(choice, "\t", ":\t", 1)
	}
	return startingWith(typed, choices)
}
