package snapshot

import (
	"context"
	"fmt"
	"io"
	"runtime"
	"slices"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/tarstream"
	"github.com/belay-run/belay/state"
)

// maxLayers bounds a chain, and with it restore time and overlay depth.
const maxLayers = 32

// Extend returns the chain of layers with one more on top. If that would make
// it too long, the newest layers are merged into one.
//
// The merge reaches down only while the next layer is not much larger than what
// it has gathered, so a large old layer is not rewritten for small new ones.
func Extend(ctx context.Context, blobs state.Blobs, chain []Layer, top Layer) ([]Layer, error) {
	chain = append(slices.Clone(chain), top)
	if len(chain) <= maxLayers {
		return chain, nil
	}
	from := len(chain) - maxLayers/4
	var gathered int64
	for _, l := range chain[from:] {
		gathered += l.Size
	}
	for from > 0 && chain[from-1].Size <= 2*gathered {
		from--
		gathered += chain[from].Size
	}
	var merged Layer
	err := ctxio.Pipe(
		func(w io.Writer) error { return Merge(ctx, blobs, chain[from:], w) },
		func(r io.Reader) (err error) {
			merged, err = WriteLayer(ctx, blobs, r, chain[from:], 0)
			return err
		})
	if err != nil {
		return nil, fmt.Errorf("compact layers: %w", err)
	}
	return append(chain[:from], merged), nil
}

// Merge writes to w the one uncompressed layer that has the effect of chain.
func Merge(ctx context.Context, blobs state.Blobs, chain []Layer, w io.Writer) error {
	readers := make([]io.Reader, len(chain))
	for i, layer := range chain {
		r, err := layer.open(ctx, blobs, max(2, runtime.GOMAXPROCS(0)/len(chain)))
		if err != nil {
			return err
		}
		defer r.Close()
		readers[i] = r
	}
	return tarstream.Write(w, tarstream.Layer, tarstream.Merge(readers))
}
