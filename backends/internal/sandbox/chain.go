package sandbox

import (
	"cmp"
	"context"
	"errors"
	"io"
	"path"
	"slices"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/tarstream"
	"github.com/belay-run/belay/state"
	"github.com/belay-run/belay/state/snapshot"
)

// Chain is the saved history of one file tree: its layers, and the scan that they add up to.
type Chain struct {
	Layers []snapshot.Layer
	tree   *fstree.Node
	// omittedAtFirst has the marks of what the first scan left out.
	omittedAtFirst map[string]uint64
}

// Begin notes that src is, right now, what the layers add up to.
func (c *Chain) Begin(ctx context.Context, src fstree.Source) (err error) {
	c.tree, err = fstree.Baseline(ctx, src)
	c.omittedAtFirst = c.tree.Omissions()
	return err
}

// Step is the next link of a chain. It has been stored, and is not yet part of it.
type Step struct {
	chain Chain
	layer *snapshot.Layer
}

// changed reports whether any file changed.
func (s Step) changed() bool { return s.layer != nil }

// Capture stores what changed in src, which must hold still until Capture
// calls read, or returns. What box has added to the files for its proxy is left out.
func (c *Chain) Capture(
	ctx context.Context, blobs state.Blobs, src fstree.Source, box *Box, maxBytes int64, read func(),
) (Step, error) {
	changes, err := fstree.Diff(ctx, src, c.tree)
	if err != nil {
		return Step{}, err
	}
	step := Step{chain: Chain{Layers: c.Layers, tree: changes.Tree, omittedAtFirst: c.omittedAtFirst}}
	if len(changes.Entries) == 0 {
		return step, nil
	}
	var current string
	err = ctxio.Pipe(func(w io.Writer) error {
		defer read()
		return tarstream.Write(w, tarstream.Layer, func(sink fstree.Sink) error {
			sink = box.trust.unamended(sink)
			return changes.Stream(ctx)(func(e fstree.Entry, content io.Reader) error {
				if e.Kind == fstree.File {
					current = e.Path
				}
				return sink(e, content)
			})
		})
	}, func(r io.Reader) error {
		layer, err := snapshot.WriteLayer(ctx, blobs, r, c.Layers, maxBytes)
		step.layer = &layer
		return err
	})
	if tooLarge, ok := errors.AsType[*container.SnapshotTooLargeError](err); ok {
		tooLarge.Path, tooLarge.Largest = fstree.Abs(current), largest(changes.Entries)
		err = tooLarge // whatever wrapped it has the text from before
	}
	return step, err
}

// Chain returns the chain with the step on top, compacted if need be.
func (s Step) Chain(ctx context.Context, blobs state.Blobs) (_ Chain, err error) {
	if s.layer != nil {
		s.chain.Layers, err = snapshot.Extend(ctx, blobs, s.chain.Layers, *s.layer)
	}
	return s.chain, err
}

// largest returns the deepest paths that each hold a tenth or more of the changed bytes.
func largest(entries []fstree.Entry) []container.PathSize {
	sizes := map[string]int64{}
	for _, e := range entries {
		for p := e.Path; ; p = path.Dir(p) {
			if sizes[p] += e.Size; p == "." {
				break
			}
		}
	}
	heavy := func(p string) bool { return sizes[p] >= sizes["."]/10 }
	hasHeavyChild := map[string]bool{}
	for p := range sizes {
		if p != "." && heavy(p) {
			hasHeavyChild[path.Dir(p)] = true
		}
	}
	var found []container.PathSize
	for p, size := range sizes {
		if heavy(p) && !hasHeavyChild[p] {
			found = append(found, container.PathSize{Path: fstree.Abs(p), Size: size})
		}
	}
	slices.SortFunc(found, func(a, b container.PathSize) int {
		return cmp.Or(cmp.Compare(b.Size, a.Size), cmp.Compare(a.Path, b.Path))
	})
	return found[:min(len(found), 5)]
}
