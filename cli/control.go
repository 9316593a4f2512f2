package cli

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/belay-run/belay/engine"
)

func (a *app) cancelCommand() *cobra.Command {
	return needsRoot(a.jsonFlag(&cobra.Command{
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
	}))
}

func (a *app) rmCommand() *cobra.Command {
	var opts engine.RemoveOptions
	cmd := a.jsonFlag(&cobra.Command{
		Use: "rm RUN...", Short: "Delete runs that are not running", Args: takes(1, 1<<20),
		Example: "  belay rm nightly",
		RunE: a.withEngine(func(ctx context.Context, e *engine.Engine, ids []string) error {
			removed := []string{}
			var errs []error
			for _, id := range ids {
				if err := e.Remove(ctx, id, opts); err != nil {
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
	cmd.Flags().BoolVar(&opts.Force, "force", false, "remove a crashed run even if its backend is out of reach")
	return needsRoot(cmd)
}
