package image

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"golang.org/x/sync/errgroup"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/state"
)

// Progress hears how many of a download's bytes have arrived. Calls do not overlap.
type Progress func(done, total int64)

// copyLayers brings the layers that the store lacks from src, a few at a time.
func copyLayers(ctx context.Context, blobs state.Blobs, src source, layers []v1.Descriptor, progress Progress) error {
	var missing []v1.Descriptor
	var done, total int64
	for _, layer := range layers {
		if ok, err := blobs.Has(ctx, DigestOf(layer.Digest)); err != nil {
			return err
		} else if !ok {
			missing, total = append(missing, layer), total+layer.Size
		}
	}
	var mu sync.Mutex
	count := func(n int64) {
		mu.Lock()
		defer mu.Unlock()
		if done += n; progress != nil {
			progress(done, total)
		}
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(4)
	for _, layer := range missing {
		group.Go(func() error {
			return retry(ctx, func() error { return copyLayer(ctx, blobs, src, layer, count) })
		})
	}
	return group.Wait()
}

func copyLayer(ctx context.Context, blobs state.Blobs, src source, layer v1.Descriptor, count func(int64)) error {
	want := DigestOf(layer.Digest)
	r, err := src.blob(ctx, want)
	if err != nil {
		return err
	}
	defer r.Close()
	var copied int64
	got, err := blobs.Put(ctx, io.TeeReader(io.LimitReader(r, layer.Size+1), ctxio.WriterFunc(func(p []byte) (int, error) {
		copied += int64(len(p))
		count(int64(len(p)))
		return len(p), nil
	})))
	if err == nil && got != want {
		err = bad("the image's layer %s does not match its digest", want)
	}
	if err != nil {
		count(-copied)
	}
	return err
}

// retry calls try again, a few times, while it fails with container.ErrUnavailable.
func retry(ctx context.Context, try func() error) error {
	for pause := 200 * time.Millisecond; ; pause *= 3 {
		err := try()
		if !errors.Is(err, container.ErrUnavailable) || pause > 2*time.Second {
			return err
		}
		if err := ctxio.Sleep(ctx, pause); err != nil {
			return err
		}
	}
}
