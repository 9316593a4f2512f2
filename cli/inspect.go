package cli

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/docker/go-units"
	"github.com/spf13/cobra"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/printable"
)

func (a *app) lsCommand() *cobra.Command {
	return a.jsonFlag(&cobra.Command{
		Use: "ls", Short: "List runs, newest first", Example: "  belay ls", Args: takes(0, 0),
		RunE: a.withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			runs, err := e.List(ctx)
			if err != nil {
				return err
			}
			return a.report(runs, func(w io.Writer) {
				rows := [][]string{{"RUN", "WORKFLOW", "STATUS", "STEPS", "BACKEND", "STARTED"}}
				for _, run := range runs {
					done, total := run.Progress()
					rows = append(rows, []string{run.ID, clip(run.Name, 40), string(run.Status), fmt.Sprintf("%d/%d", done, total), run.Backend, ago(run.Started)})
				}
				table(w, rows)
			})
		}),
	})
}

func ago(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return strings.ToLower(units.HumanDuration(time.Since(t))) + " ago"
}

func (a *app) showCommand() *cobra.Command {
	return a.jsonFlag(&cobra.Command{
		Use: "show RUN", Short: "Describe a run and its steps", Args: takes(1, 1),
		Example: "  belay show nightly\n  belay show nightly --json   # with each step's output",
		RunE: a.withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			run, err := e.Inspect(ctx, args[0])
			if err != nil {
				return err
			}
			return a.report(run, func(w io.Writer) { showRun(w, run) })
		}),
	})
}

func showRun(w io.Writer, run *engine.Run) {
	rows := [][]string{
		{"Run:", run.ID},
		{"Workflow:", fmt.Sprintf("%s (%s)", run.Name, run.File)},
		{"Status:", string(run.Status)},
		{"Backend:", run.Backend},
		{"Started:", fmt.Sprintf("%s (%s)", run.Started.Local().Format(time.DateTime), ago(run.Started))},
	}
	if f := run.Fleet; f != nil {
		rows = append(rows, []string{"Workers:", fmt.Sprintf("%s, namespace %s, queue %s", f.Address, f.Namespace, f.Queue)})
	}
	if run.Origin != nil {
		rows = append(rows, []string{"Forked:", fmt.Sprintf("from %s, at %s", run.Origin.Run, run.Origin.Step)})
	}
	if used := usageText("", run.Usage); used != "" {
		rows = append(rows, []string{"Agents:", used})
	}
	for _, name := range slices.Sorted(maps.Keys(run.Inputs)) {
		rows = append(rows, []string{"Input:", name + " = " + clip(string(run.Inputs[name]), 80)})
	}
	for _, name := range slices.Sorted(maps.Keys(run.Images)) {
		rows = append(rows, []string{"Sandbox:", name + " = " + run.Images[name]})
	}
	table(w, rows)

	fmt.Fprintln(w)
	rows = [][]string{{"STEP", "STATUS", "ATTEMPTS", "TIME", "RESULT"}}
	for _, step := range run.Steps {
		rows = append(rows, stepRow(step))
	}
	table(w, rows)

	if run.Error != "" {
		fmt.Fprintf(w, "\nError: %s\n", printable.Text(run.Error))
	}
	if run.Status != engine.Running && run.Status != engine.Succeeded {
		fmt.Fprintf(w, "\n%s\n", howToContinue(run, nil))
	}
}

// usageText describes what agents used, after a prefix. It is empty if they used nothing.
func usageText(prefix string, u engine.Usage) string {
	switch {
	case u.USD > 0:
		return fmt.Sprintf("%s%d tokens, $%.*f", prefix, u.Tokens(), map[bool]int{true: 4, false: 2}[u.USD < 0.1], u.USD)
	case u.Tokens() > 0:
		return fmt.Sprintf("%s%d tokens", prefix, u.Tokens())
	}
	return ""
}

func stepRow(step *engine.Step) []string {
	var attempts, took string
	var results []string
	if len(step.Attempts) > 0 {
		last := step.Attempts[len(step.Attempts)-1]
		attempts, results = strconv.Itoa(last.Number), []string{last.Error}
		if last.Status == engine.Running {
			took = brief(time.Since(last.Started))
		} else if !last.Ended.IsZero() {
			took = brief(last.Ended.Sub(last.Started))
		}
	}
	switch results = append(results, oneLine(step.Title), usageText("", step.Usage)); step.Kind {
	case engine.KindGate, engine.KindAttempt, engine.KindBranch: // their outputs repeat those of the steps inside
	case engine.KindApprove:
		if step.Answer != nil {
			results = append(results, map[bool]string{true: "approved", false: "rejected"}[step.Answer.Approved])
		} else if string(step.Output) != `{"comment":""}` {
			results = append(results, string(step.Output))
		}
	case engine.KindFanOut:
		if step.Picked != "" {
			results = append(results, "picked "+step.Picked)
		}
	default:
		results = append(results, string(step.Output))
	}
	for _, capture := range step.Captures {
		results = append(results, "captured "+capture.Path)
	}
	results = slices.DeleteFunc(results, func(s string) bool { return s == "" })
	return []string{step.ID, string(step.Status), attempts, took, clip(strings.Join(results, ", "), 80)}
}
