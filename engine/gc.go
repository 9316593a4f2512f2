package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/engine/internal/reach"
	"github.com/belay-run/belay/internal/catalog"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/state"
)

// GCOptions adjusts GC.
type GCOptions struct {
	// DryRun only reports what would be removed.
	DryRun bool
	// OlderThan, if positive, also removes the runs in which nothing has happened
	// for that long, but for those that are running or waiting for approval.
	OlderThan time.Duration
	// Cache also removes this machine's copies of the blobs that stay in a bucket.
	Cache bool
}

// Garbage is what GC removed.
type Garbage struct {
	Runs  []string
	Blobs []state.BlobInfo
}

// GC removes the blobs that no run, and no image of the Docker API, refers to. It is safe beside live runs. If it
// cannot tell what a run refers to, it removes no blob.
func (e *Engine) GC(ctx context.Context, opts GCOptions) (garbage Garbage, err error) {
	if garbage.Runs, err = e.expire(ctx, opts); err != nil {
		return garbage, err
	}
	gone := garbage.Runs
	if !opts.DryRun {
		gone = nil // an ID may have been taken again
	}
	graph := reach.New(e.Store.Blobs())
	mark := func(keep func(digest.Digest)) error { return e.mark(ctx, graph, gone, keep) }
	// Live runs wait for the second pass, which reads only the blobs that are new since the first.
	_ = mark(func(digest.Digest) {})
	garbage.Blobs, err = e.Store.Collect(ctx, state.CollectOptions{DryRun: opts.DryRun, Cache: opts.Cache}, mark)
	return garbage, err
}

func (e *Engine) expire(ctx context.Context, opts GCOptions) (removed []string, err error) {
	if opts.OlderThan <= 0 {
		return nil, nil
	}
	runs, err := e.List(ctx)
	if err != nil {
		return nil, err
	}
	for _, run := range runs {
		if run.Status == Running || run.Status == Waiting || run.Status == Unreadable || time.Since(run.Updated) < opts.OlderThan {
			continue
		}
		if !opts.DryRun {
			err = e.Remove(ctx, run.ID, RemoveOptions{})
		}
		switch {
		case err == nil:
			removed = append(removed, run.ID)
		case ctx.Err() != nil:
			return removed, ctx.Err()
		case !errors.Is(err, state.ErrNoSuchRun):
			e.observe(Event{Kind: EventWarning, Run: run.ID, Message: err.Error()})
		}
	}
	return removed, nil
}

func (e *Engine) mark(ctx context.Context, graph *reach.Graph, except []string, keep func(digest.Digest)) error {
	ids, err := e.Store.Runs(ctx)
	if err != nil {
		return err
	}
	seen := map[*reach.Node]bool{}
	for _, id := range ids {
		if slices.Contains(except, id) {
			continue
		}
		records, err := e.Store.ReadRun(ctx, id)
		uses, undecoded := usesOf(ctx, graph, records)
		err = errors.Join(err, undecoded)
		for _, u := range uses {
			reach.Walk(seen, u.blobs, func(n *reach.Node) {
				if keep(n.Digest); err == nil && (!n.Optional || !errors.Is(n.Err, state.ErrNotFound)) {
					err = n.Err
				}
			})
		}
		if err != nil {
			return fmt.Errorf("no blob was removed, since there is no telling which ones run %s needs: %w; see belay verify %[1]s, or remove it with belay rm %[1]s", id, err)
		}
	}
	images, err := catalog.Read(e.Store.Dir())
	for _, img := range images {
		reach.Walk(seen, []*reach.Node{graph.Image(ctx, imageref.Stored(img.Manifest))}, func(n *reach.Node) {
			if keep(n.Digest); err == nil && n.Err != nil {
				err = fmt.Errorf("%w; load the image %.12s again, or remove it with docker rmi", n.Err, img.ID.Encoded())
			}
		})
	}
	if err != nil {
		return fmt.Errorf("no blob was removed, since there is no telling which ones belay serve needs: %w", err)
	}
	return nil
}
