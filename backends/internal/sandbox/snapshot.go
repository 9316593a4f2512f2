package sandbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/tarstream"
	"github.com/belay-run/belay/state"
	"github.com/belay-run/belay/state/snapshot"
)

// history is where a Box's snapshots go, and where they have got to.
type history struct {
	blobs    state.Blobs
	maxBytes int64
	image    string

	mu    sync.Mutex
	ref   container.SnapshotRef
	chain Chain
}

// SnapshotUpTo implements container.OversizeSnapshotter.
func (b *Backend) SnapshotUpTo(ctx context.Context, h container.Handle, maxBytes int64) (container.SnapshotRef, error) {
	box, err := b.box(h)
	if err != nil {
		return "", err
	}
	return box.snapshotUpTo(ctx, cmp.Or(maxBytes, box.history.maxBytes))
}

func (b *Box) snapshot(ctx context.Context) (container.SnapshotRef, error) {
	return b.snapshotUpTo(ctx, b.history.maxBytes)
}

func (b *Box) snapshotUpTo(ctx context.Context, maxBytes int64) (container.SnapshotRef, error) {
	ctx, done, err := b.use(ctx)
	if err != nil {
		return "", err
	}
	defer done()
	h := &b.history
	h.mu.Lock()
	defer h.mu.Unlock()

	step, err := b.capture(ctx, maxBytes)
	if err != nil {
		return "", err
	}
	chain, err := step.Chain(ctx, h.blobs)
	if err != nil {
		return "", err
	}
	if step.changed() || h.ref == "" {
		ref, err := snapshot.Save(ctx, h.blobs, &snapshot.Manifest{Image: h.image, Settings: b.settings, Layers: chain.Layers})
		if err != nil {
			return "", err
		}
		h.ref = ref
	}
	h.chain = chain
	return h.ref, nil
}

// capture freezes the sandbox for as long as its files are being read.
func (b *Box) capture(ctx context.Context, maxBytes int64) (Step, error) {
	release := b.Hold()
	thaw, err := b.machine.Freeze(ctx)
	if err != nil {
		release()
		return Step{}, fmt.Errorf("freeze the sandbox: %w", err)
	}
	resume := sync.OnceValue(func() error {
		defer release()
		return thaw()
	})
	h := &b.history
	step, err := h.chain.Capture(ctx, h.blobs, b.machine.Files(), b, maxBytes, func() { _ = resume() })
	return step, errors.Join(err, resume())
}

// Merged returns the one layer that has the effect of layers.
func Merged(ctx context.Context, blobs state.Blobs, layers []snapshot.Layer) fstree.Stream {
	return tarstream.Piped(func(w io.Writer) error { return snapshot.Merge(ctx, blobs, layers, w) }, tarstream.Layer)
}
