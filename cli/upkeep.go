package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/docker/go-units"
	"github.com/opencontainers/go-digest"
	"github.com/spf13/cobra"

	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/printable"
	"github.com/belay-run/belay/state"
)

// age is a flag for a duration, which may also be in days.
type age time.Duration

func (a *age) String() string { return "" }
func (*age) Type() string     { return "age" }

func (a *age) Set(text string) error {
	d, err := time.ParseDuration(text)
	if number, inDays := strings.CutSuffix(text, "d"); inDays {
		var days uint64
		days, err = strconv.ParseUint(number, 10, 16)
		d = time.Duration(days) * 24 * time.Hour
	}
	if err != nil || d <= 0 {
		return errors.New("write a positive age, such as 30d or 12h")
	}
	*a = age(d)
	return nil
}

type collected struct {
	DryRun     bool     `json:"dry_run,omitempty"`
	Runs       []string `json:"runs"`
	Blobs      int      `json:"blobs"`
	BlobBytes  int64    `json:"blob_bytes"`
	Layers     int      `json:"layers"`
	Sandboxes  int      `json:"sandboxes"`
	CacheBytes int64    `json:"cache_bytes"`
}

func (a *app) gcCommand() *cobra.Command {
	var opts engine.GCOptions
	cmd := a.jsonFlag(&cobra.Command{
		Use: "gc", Short: "Free the disk space that no run needs", Args: takes(0, 0),
		Long: `Remove the blobs that no run refers to, the layers that were unpacked from them,
and what dead processes left. It is safe while runs are going on. With --older-than
it first removes old runs, but for those that are running or waiting for approval.`,
		Example: "  belay gc --dry-run --older-than 30d\n  belay gc --cache",
		RunE: a.withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			garbage, failed := e.GC(ctx, opts)
			result := collected{DryRun: opts.DryRun, Runs: append([]string{}, garbage.Runs...), Blobs: len(garbage.Blobs)}
			stored, err := e.Store.ListBlobs(ctx)
			if err != nil {
				return err
			}
			kept := map[digest.Digest]bool{}
			for _, blob := range stored {
				kept[blob.Digest] = true
			}
			for _, blob := range garbage.Blobs {
				kept[blob.Digest], result.BlobBytes = false, result.BlobBytes+blob.Size
			}
			pruned, err := local.Prune(ctx, e.Store.Dir(), local.PruneOptions{DryRun: opts.DryRun, Keep: func(d digest.Digest) bool { return kept[d] && !opts.Cache }})
			result.Layers, result.Sandboxes, result.CacheBytes = pruned.Layers, pruned.Sandboxes, pruned.Bytes
			return errors.Join(failed, err, a.report(result, result.write))
		}),
	})
	cmd.Flags().BoolVar(&opts.DryRun, "dry-run", false, "only say what would be removed")
	cmd.Flags().Var((*age)(&opts.OlderThan), "older-than", "also remove runs in which nothing has happened for this `age`, such as 30d or 12h")
	cmd.Flags().BoolVar(&opts.Cache, "cache", false, "remove every unpacked layer that no sandbox is using, and the copies of a bucket's blobs")
	return needsRoot(cmd)
}

func (c collected) write(w io.Writer) {
	verb := map[bool]string{false: "Removed", true: "Would remove"}[c.DryRun]
	for _, id := range c.Runs {
		fmt.Fprintln(w, verb, "run", id)
	}
	fmt.Fprintf(w, "%s %s, %s and %s: %s\n", verb, count(c.Blobs, "blob"), count(c.Layers, "unpacked layer"),
		count(c.Sandboxes, "leftover sandbox"), units.BytesSize(float64(c.BlobBytes+c.CacheBytes)))
}

func count(n int, noun string) string {
	switch {
	case n == 1:
	case strings.HasSuffix(noun, "x"):
		noun += "es"
	default:
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}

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
