package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/printable"
)

func (a *app) logsCommand() *cobra.Command {
	var opts engine.LogOptions
	var network bool
	cmd := &cobra.Command{
		Use: "logs RUN [STEP]", Short: "Write the output of a run or of one step", Args: takes(1, 2),
		Long: `Write a step's stdout and stderr to the same streams, byte for byte, with secrets
masked. Without STEP, write those of every attempt of every step, each after a
heading on stderr, where the proxy's decisions go too. With --json, write one
object per piece of output.`,
		Example: "  belay logs nightly test\n  belay logs -f nightly",
		RunE: a.withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			if len(args) == 2 {
				opts.Step = args[1]
			} else if opts.Attempt != 0 {
				return usagef("--attempt needs a STEP")
			}
			var previous engine.Event
			return e.Logs(ctx, args[0], opts, func(event engine.Event) error {
				isConnection := event.Kind == engine.EventConnection
				switch {
				case network != isConnection && (network || opts.Step != ""):
					return nil
				case a.json:
					return writeLogObject(a.stdout, &event)
				case network:
					_, err := fmt.Fprintln(a.stdout, printable.Line(strings.TrimSpace(event.Step+" "+connectionText(event.Connection))))
					return err
				case opts.Step == "" && (event.Step != previous.Step || event.Attempt != previous.Attempt):
					a.progress.note("%s", cmp.Or(attemptName(&event), "after the last step"))
				}
				if previous = event; isConnection {
					a.progress.note("%s", connectionText(event.Connection))
					return nil
				}
				return a.progress.passThrough(event.Output)
			})
		}),
	}
	cmd.Flags().BoolVarP(&opts.Follow, "follow", "f", false, "keep writing until the step, or else the run, stops")
	cmd.Flags().BoolVar(&network, "network", false, "write only the connections that the proxy allowed and refused")
	cmd.Flags().IntVar(&opts.Attempt, "attempt", 0, "the attempt's `number` (default: the latest)")
	return a.jsonFlag(cmd)
}

func writeLogObject(w io.Writer, event *engine.Event) error {
	object := struct {
		Step       string               `json:"step"`
		Attempt    int                  `json:"attempt"`
		Stream     container.Stream     `json:"stream,omitempty"`
		Connection container.Connection `json:"connection,omitzero"`
		Text       string               `json:"text,omitempty"`
		Base64     []byte               `json:"base64,omitempty"`
	}{Step: event.Step, Attempt: event.Attempt, Stream: event.Output.Stream, Connection: event.Connection}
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
