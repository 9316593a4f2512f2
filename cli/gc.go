package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/docker/go-units"
	"github.com/opencontainers/go-digest"
	"github.com/spf13/cobra"

	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/engine"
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
