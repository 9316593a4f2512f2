package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/docker/go-units"
	"github.com/spf13/cobra"

	"github.com/belay-run/belay/container"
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
		Example: "  belay show nightly\n  belay show nightly --json | jq '.steps[].output'",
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
		fmt.Fprintf(w, "\nTo continue: belay resume %s\n", run.ID)
	}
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
	results = append(results, string(step.Output))
	for _, capture := range step.Captures {
		results = append(results, "captured "+capture.Path)
	}
	results = slices.DeleteFunc(results, func(s string) bool { return s == "" })
	return []string{step.ID, string(step.Status), attempts, took, clip(strings.Join(results, ", "), 80)}
}

func (a *app) logsCommand() *cobra.Command {
	var opts engine.LogOptions
	cmd := &cobra.Command{
		Use: "logs RUN [STEP]", Short: "Write the output of a run or of one step", Args: takes(1, 2),
		Long: `Write a step's stdout and stderr to the same streams, byte for byte, with secrets
masked. Without STEP, write those of every attempt of every step, each after a
heading on stderr. With --json, write one object per piece of output.`,
		Example: "  belay logs nightly test\n  belay logs -f nightly",
		RunE: a.withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			if len(args) == 2 {
				opts.Step = args[1]
			} else if opts.Attempt != 0 {
				return usagef("--attempt needs a STEP")
			}
			var previous engine.Event
			return e.Logs(ctx, args[0], opts, func(event engine.Event) error {
				if a.json {
					return writeLogObject(a.stdout, &event)
				}
				if opts.Step == "" && (event.Step != previous.Step || event.Attempt != previous.Attempt) {
					a.progress.note("%s", attemptName(&event))
				}
				previous = event
				return a.progress.passThrough(event.Output)
			})
		}),
	}
	cmd.Flags().BoolVarP(&opts.Follow, "follow", "f", false, "keep writing until the step, or else the run, stops")
	cmd.Flags().IntVar(&opts.Attempt, "attempt", 0, "the attempt's `number` (default: the latest)")
	return a.jsonFlag(cmd)
}

func writeLogObject(w io.Writer, event *engine.Event) error {
	object := struct {
		Step    string           `json:"step"`
		Attempt int              `json:"attempt"`
		Stream  container.Stream `json:"stream"`
		Text    string           `json:"text,omitempty"`
		Base64  []byte           `json:"base64,omitempty"`
	}{Step: event.Step, Attempt: event.Attempt, Stream: event.Output.Stream}
	if data := event.Output.Data; utf8.Valid(data) {
		object.Text = string(data)
	} else {
		object.Base64 = data
	}
	data, err := json.Marshal(object)
	if err == nil {
		_, err = fmt.Fprintln(w, printable.JSON(data))
	}
	return err
}
