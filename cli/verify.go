package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/printable"
	"github.com/belay-run/belay/state"
)

func (a *app) verifyCommand() *cobra.Command {
	var quarantine bool
	cmd := a.jsonFlag(&cobra.Command{
		Use: "verify [RUN...]", Short: "Check stored data against its checksums", Args: takes(0, 1<<20),
		Long: `Read every journal and every blob, or those of the given runs. For any damage, name
the runs and steps that it touches, and say how to go on. The exit status is then 3.`,
		Example: "  belay verify\n  belay verify nightly --json",
		RunE: a.withEngine(func(ctx context.Context, e *engine.Engine, ids []string) error {
			verdict, err := e.Verify(ctx, ids...)
			if err == nil {
				err = a.report(verdict, func(w io.Writer) { writeVerdict(w, verdict) })
			}
			if err != nil || len(verdict.BadBlobs)+len(verdict.BadRuns) == 0 {
				return err
			}
			for _, blob := range verdict.BadBlobs {
				if blob.Missing {
					continue
				}
				if !quarantine {
					a.next = "To have damaged blobs stored afresh when they are next needed: belay verify --quarantine"
				} else if to, err := e.Store.Quarantine(ctx, blob.Digest); err != nil {
					return err
				} else {
					a.progress.note("moved a damaged blob to %s", to)
				}
			}
			return fault.Newf(errReported, "%w", state.ErrDamaged)
		}),
	})
	cmd.Flags().BoolVar(&quarantine, "quarantine", false, "move damaged blobs to the store's damaged directory")
	return cmd
}

func writeVerdict(w io.Writer, v *engine.Verdict) {
	for _, blob := range v.BadBlobs {
		fmt.Fprintln(w, printable.Line(blob.Error))
	}
	for _, run := range v.BadRuns {
		fmt.Fprintf(w, "\nRun %s\n", run.ID)
		if run.JournalError != "" {
			fmt.Fprintf(w, "  %s\n", printable.Line(run.JournalError))
		}
		if len(run.Blobs) > 0 {
			steps := "all, since it is in what the run starts from"
			if n := len(run.Steps); n > 20 {
				steps = fmt.Sprintf("%s and %d more", strings.Join(run.Steps[:20], ", "), n-20)
			} else if n > 0 {
				steps = strings.Join(run.Steps, ", ")
			}
			fmt.Fprintf(w, "  It needs %s. Steps touched: %s\n", count(len(run.Blobs), "bad blob"), printable.Line(steps))
		}
		fmt.Fprintf(w, "  %s\n", printable.Line(wayOn(run)))
	}
	checked := fmt.Sprintf("Checked %s and %s", count(v.Runs, "run"), count(v.Blobs, "blob"))
	if len(v.BadBlobs)+len(v.BadRuns) == 0 {
		fmt.Fprintln(w, checked+": all sound.")
	} else {
		fmt.Fprintf(w, "\n%s: %s, and damage in %s.\n", checked, count(len(v.BadBlobs), "bad blob"), count(len(v.BadRuns), "run"))
	}
}

// wayOn says how to go on with a damaged run.
func wayOn(run engine.BadRun) string {
	fork := fmt.Sprintf("belay fork %s --from %s", run.ID, run.ForkFrom)
	switch {
	case run.KeyError != "":
		return "Its files are out of reach: " + run.KeyError
	case run.ForkFrom == "":
		return "Nothing of it can be read. To remove it: belay rm " + run.ID
	case run.LastSound == "":
		return "No step's files are sound as they are. After belay verify --quarantine, a new belay run stores its images and copied files afresh; " +
			"if the damage was in those, this run then works again."
	}
	return fmt.Sprintf("The last sound step is %s, of those that a fork can follow. To go on from there: %s", run.LastSound, fork)
}

// offerSoundStep sets what is printed last, if err is damage to a run.
func (a *app) offerSoundStep(ctx context.Context, e *engine.Engine, id string, err error) {
	if !slices.ContainsFunc([]error{state.ErrDamaged, state.ErrNotFound}, func(kind error) bool { return errors.Is(err, kind) }) {
		return
	}
	if verdict, err := e.Verify(ctx, id); err == nil && len(verdict.BadRuns) > 0 {
		a.next = printable.Line(wayOn(verdict.BadRuns[0]))
	}
}
