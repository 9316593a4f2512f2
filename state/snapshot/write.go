package snapshot

import (
	"bytes"
	"context"
	"errors"
	"io"
	"runtime"
	"sync"

	"github.com/klauspost/compress/gzip"
	"github.com/opencontainers/go-digest"
	"github.com/restic/chunker"
	"golang.org/x/sync/errgroup"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/state"
)

// Where parts are cut. Changing these breaks no reader, but new layers would
// stop sharing parts with old ones.
const (
	cutPolynomial = chunker.Pol(0x3706888d1a780b)
	minPartBytes  = 512 << 10
	cutBits       = 19 // a cut every 512 KiB past the minimum, on average
)

var compressors = sync.Pool{New: func() any {
	w, _ := gzip.NewWriterLevel(nil, gzip.BestSpeed) // fails only for a bad level
	return w
}}

// WriteLayer durably stores the tar archive in r. Parts that the layers in
// parents have are neither compressed nor stored again.
//
// If maxBytes is positive and the new parts take more than that, it fails with
// a *container.SnapshotTooLargeError.
func WriteLayer(ctx context.Context, blobs state.Blobs, r io.Reader, parents []Layer, maxBytes int64) (Layer, error) {
	group, groupCtx := errgroup.WithContext(ctx)
	// Two more than there are cores, for the workers that wait on the disk.
	group.SetLimit(runtime.GOMAXPROCS(0) + 2)
	w := &layerWriter{blobs: blobs, maxBytes: maxBytes, stored: map[digest.Digest]*Part{}}
	w.inherited = sync.OnceValue(func() map[digest.Digest]Part { return partsOf(ctx, blobs, parents) })

	var order []*digest.Digest
	err := cut(groupCtx, r, func(raw *bytes.Buffer) {
		name := new(digest.Digest)
		order = append(order, name)
		group.Go(func() error {
			defer putBuffer(raw)
			*name = digest.FromBytes(raw.Bytes())
			return w.store(groupCtx, *name, raw.Bytes())
		})
	})
	if failed := group.Wait(); failed != nil {
		err = failed
	}
	if err != nil {
		return Layer{}, err
	}

	var layer Layer
	index := indexDocument{header{indexKind, formatVersion}, make([]Part, len(order))}
	for i, name := range order {
		index.Parts[i] = *w.stored[*name]
		layer.Size += index.Parts[i].RawSize
	}
	layer.Digest, err = putDocument(ctx, blobs, index, maxIndexBytes)
	return layer, err
}

// cut splits r into parts, and hands each to emit, which then owns it.
func cut(ctx context.Context, r io.Reader, emit func(*bytes.Buffer)) (err error) {
	src := &strictReader{r: r}
	defer func() {
		if src.err != nil {
			err = src.err
		}
	}()
	r = src

	// Most layers are one small part, and need not pay for a chunker.
	head := getBuffer(0)
	if _, err := io.CopyN(head, r, minPartBytes); errors.Is(err, io.EOF) {
		if head.Len() > 0 {
			emit(head)
		}
		return nil
	} else if err != nil {
		return err
	}
	c := chunker.NewWithBoundaries(io.MultiReader(head, r), cutPolynomial, minPartBytes, maxPartBytes)
	c.SetAverageBits(cutBits)
	for ctx.Err() == nil {
		chunk, err := c.Next(getBuffer(maxPartBytes).AvailableBuffer())
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		emit(bytes.NewBuffer(chunk.Data))
	}
	return ctx.Err()
}

// strictReader ends at the first error and keeps it, since the chunker would
// take io.ErrUnexpectedEOF for the end of its input.
type strictReader struct {
	r   io.Reader
	err error
}

func (s *strictReader) Read(p []byte) (n int, err error) {
	if s.err != nil {
		return 0, io.EOF
	}
	if n, err = s.r.Read(p); err != nil && err != io.EOF {
		s.err, err = err, io.EOF
	}
	return n, err
}

// partsOf indexes the parts of layers by content. It passes over a layer that
// it cannot read, whose parts are then just stored again.
func partsOf(ctx context.Context, blobs state.Blobs, layers []Layer) map[digest.Digest]Part {
	known := map[digest.Digest]Part{}
	for _, layer := range layers {
		parts, _ := layer.Parts(ctx, blobs)
		for _, p := range parts {
			known[p.RawDigest] = p
		}
	}
	return known
}

type layerWriter struct {
	blobs     state.Blobs
	maxBytes  int64
	inherited func() map[digest.Digest]Part

	mu     sync.Mutex
	stored map[digest.Digest]*Part // by raw digest; each is filled by the worker that added it
	added  int64
}

func (w *layerWriter) store(ctx context.Context, name digest.Digest, raw []byte) error {
	part, first := w.claim(name)
	if !first {
		return nil
	}
	// Compressing a short part costs less than reading the parents' indexes.
	if len(raw) >= minPartBytes {
		if known, ok := w.inherited()[name]; ok {
			*part = known
			return nil
		}
	}
	packed := getBuffer(int64(len(raw)))
	defer putBuffer(packed)
	zw := compressors.Get().(*gzip.Writer)
	zw.Reset(packed)
	_, err := zw.Write(raw)
	err = errors.Join(err, zw.Close())
	compressors.Put(zw)
	if err != nil {
		return err
	}
	*part = Part{Size: int64(packed.Len()), RawDigest: name, RawSize: int64(len(raw))}
	if err := w.charge(part.Size); err != nil {
		return err
	}
	part.Digest, err = w.blobs.Put(ctx, packed)
	return err
}

func (w *layerWriter) claim(name digest.Digest) (part *Part, first bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.stored[name] != nil {
		return nil, false
	}
	w.stored[name] = new(Part)
	return w.stored[name], true
}

func (w *layerWriter) charge(size int64) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.added += size
	if w.maxBytes > 0 && w.added > w.maxBytes {
		return &container.SnapshotTooLargeError{Size: w.added, Limit: w.maxBytes}
	}
	return nil
}
