package engine

import (
	"context"
	"errors"
	"io"
	"maps"
	"runtime"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"
	"golang.org/x/sync/errgroup"

	"github.com/belay-run/belay/engine/internal/reach"
	"github.com/belay-run/belay/internal/catalog"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/internal/labfile"
	"github.com/belay-run/belay/state"
)

// Verdict is what Verify found.
type Verdict struct {
	// Runs and Blobs count what was checked.
	Runs  int `json:"runs"`
	Blobs int `json:"blobs"`
	// BadBlobs and BadRuns are empty if all is sound.
	BadBlobs []BadBlob `json:"bad_blobs"`
	BadRuns  []BadRun  `json:"bad_runs"`
}

// BadBlob is a blob that is missing or damaged.
type BadBlob struct {
	Digest  digest.Digest `json:"digest"`
	Missing bool          `json:"missing,omitempty"`
	Error   string        `json:"error"`
}

// BadRun is a run that damage touches.
type BadRun struct {
	ID string `json:"id"`
	// JournalError is set if the journal cannot be read to its end.
	JournalError string `json:"journal_error,omitempty"`
	// KeyError is set if the store's key does not open the run's labs.
	KeyError string          `json:"key_error,omitempty"`
	Blobs    []digest.Digest `json:"blobs,omitempty"`
	// Steps lists the steps whose files, log or captures are among those blobs.
	Steps []string `json:"steps,omitempty"`
	// LastSound is the last step, of those inside no other, whose files are whole.
	// A fork from ForkFrom goes on with them. Either may be empty.
	LastSound string `json:"last_sound,omitempty"`
	ForkFrom  string `json:"fork_from,omitempty"`
}

// Verify reads the given runs with all that they refer to, or else the whole store.
func (e *Engine) Verify(ctx context.Context, ids ...string) (*Verdict, error) {
	direct := *e
	direct.Store = e.Store.Uncached()
	e = &direct
	v := &verification{Engine: e, graph: reach.New(e.Store.Blobs()), checked: map[digest.Digest]error{}, found: map[*reach.Node][]digest.Digest{}}
	var stored []state.BlobInfo
	named := len(ids) > 0
	if !named {
		var err, err2 error
		ids, err = e.Store.Runs(ctx)
		if stored, err2 = e.Store.ListBlobs(ctx); err != nil || err2 != nil {
			return nil, errors.Join(err, err2)
		}
	}
	verdict, bad := &Verdict{BadBlobs: []BadBlob{}, BadRuns: []BadRun{}}, map[digest.Digest]bool{}
	for _, id := range ids {
		run, err := v.run(ctx, id)
		if errors.Is(err, state.ErrNoSuchRun) && !named {
			continue
		} else if err != nil {
			return nil, e.explain(ctx, id, err)
		}
		if verdict.Runs++; run.JournalError+run.KeyError != "" || len(run.Blobs) > 0 {
			verdict.BadRuns = append(verdict.BadRuns, run)
		}
		for _, d := range run.Blobs {
			bad[d] = true
		}
	}
	if !named {
		blobs, err := v.servedImages(ctx)
		if err != nil {
			return nil, err
		}
		for _, d := range blobs {
			bad[d] = true
		}
	}
	// A blob that no run names may yet be taken up again, as part of an image.
	var rest []digest.Digest
	for _, blob := range stored {
		rest = append(rest, blob.Digest)
	}
	v.check(ctx, rest)
	for _, d := range slices.Sorted(maps.Keys(v.checked)) {
		err := v.checked[d]
		if missing := errors.Is(err, state.ErrNotFound); bad[d] || err != nil && !missing {
			verdict.BadBlobs = append(verdict.BadBlobs, BadBlob{d, missing, err.Error()})
		} else if missing {
			continue
		}
		verdict.Blobs++
	}
	return verdict, ctx.Err()
}

type verification struct {
	*Engine
	graph   *reach.Graph
	checked map[digest.Digest]error
	// found has the bad blobs at and below each node.
	found map[*reach.Node][]digest.Digest
}

// check reads the blobs that have not been read yet, on all cores.
func (v *verification) check(ctx context.Context, blobs []digest.Digest) {
	blobs = slices.DeleteFunc(blobs, func(d digest.Digest) bool { _, done := v.checked[d]; return done })
	var group errgroup.Group
	var mu sync.Mutex
	group.SetLimit(runtime.GOMAXPROCS(0) + 1)
	for _, d := range blobs {
		group.Go(func() error {
			r, err := v.Store.Blobs().Open(ctx, d)
			if err == nil {
				_, err = io.Copy(io.Discard, r)
				_ = r.Close()
			}
			mu.Lock()
			defer mu.Unlock()
			v.checked[d] = err
			return nil
		})
	}
	_ = group.Wait() // the errors are in checked
}

// badBelow returns the bad blobs at and below nodes, which have been checked.
func (v *verification) badBelow(nodes []*reach.Node) (bad []digest.Digest) {
	for _, n := range nodes {
		if _, done := v.found[n]; n != nil && !done {
			found := v.badBelow(n.Refs)
			if v.checked[n.Digest] == nil {
				v.checked[n.Digest] = n.Err // whole, and yet not what it is taken for
			}
			if v.checked[n.Digest] != nil {
				found = append(found, n.Digest)
			}
			v.found[n] = slices.DeleteFunc(found, func(d digest.Digest) bool { return n.Optional && errors.Is(v.checked[d], state.ErrNotFound) })
		}
		bad = append(bad, v.found[n]...)
	}
	slices.Sort(bad)
	return slices.Compact(bad)
}

// checkBelow reads the blobs at and below nodes, and returns the bad ones.
func (v *verification) checkBelow(ctx context.Context, nodes []*reach.Node) []digest.Digest {
	var blobs []digest.Digest
	reach.Walk(map[*reach.Node]bool{}, nodes, func(n *reach.Node) { blobs = append(blobs, n.Digest) })
	v.check(ctx, blobs)
	return v.badBelow(nodes)
}

// servedImages returns the bad blobs of the Docker API's images.
func (v *verification) servedImages(ctx context.Context) ([]digest.Digest, error) {
	images, err := catalog.Read(v.Store.Dir())
	var nodes []*reach.Node
	for _, img := range images {
		nodes = append(nodes, v.graph.Image(ctx, imageref.Stored(img.Manifest)))
	}
	return v.checkBelow(ctx, nodes), err
}

func (v *verification) run(ctx context.Context, id string) (BadRun, error) {
	v.observe(Event{Kind: EventBusy, Run: id, Message: "verifying " + id})
	records, journalErr := v.Store.ReadRun(ctx, id)
	if journalErr != nil && !unreadable(journalErr) {
		return BadRun{}, journalErr
	}
	uses, _ := usesOf(ctx, v.graph, records) // fold has the same complaint
	run, err := fold(id, records)
	bad := BadRun{ID: id}
	if journalErr != nil {
		bad.JournalError = journalErr.Error()
	} else if err != nil {
		bad.JournalError = err.Error()
	}
	if run != nil {
		bad.KeyError = v.checkKey(ctx, run)
	}
	var all []*reach.Node
	for _, u := range uses {
		all = append(all, u.blobs...)
	}
	if bad.Blobs = v.checkBelow(ctx, all); bad.JournalError == "" && len(bad.Blobs) == 0 {
		return bad, nil
	}
	listed := map[string]bool{"": true}
	for _, u := range uses {
		if !listed[u.step] && len(v.badBelow(u.blobs)) > 0 {
			bad.Steps, listed[u.step] = append(bad.Steps, u.step), true
		}
	}
	if run != nil {
		bad.LastSound, bad.ForkFrom = v.soundPoint(ctx, run)
	}
	// The run may have been removed, and its blobs collected, while they were being read.
	_, err = v.Store.RunHeld(ctx, id)
	return bad, err
}

func (v *verification) checkKey(ctx context.Context, run *Run) string {
	for _, ref := range run.Images {
		// One that cannot be loaded is no lab, or is a bad blob.
		if doc, err := labfile.Load(ctx, v.Store.Blobs(), ref); err == nil {
			if _, err := doc.Unsealed(v.Store.Key); err != nil {
				return err.Error()
			}
		}
	}
	return ""
}

func unreadable(err error) bool {
	return errors.Is(err, state.ErrDamaged) || errors.Is(err, state.ErrNewerFormat)
}

// soundPoint finds the latest step that a fork can start from, and the one before it.
func (v *verification) soundPoint(ctx context.Context, run *Run) (last, next string) {
	steps := run.top.children
	for i, step := range steps {
		if i == 0 {
			next = step.ID
		}
		if !step.Status.committed() || i == len(steps)-1 {
			break
		}
		if len(v.badBelow(snapshotNodes(ctx, v.graph, step.Snapshots))) == 0 {
			last, next = step.ID, steps[i+1].ID
		}
	}
	return last, next
}
