package image

import (
	"bufio"
	"bytes"
	"context"
	"io"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/tarstream"
	"github.com/belay-run/belay/state"
)

type compression int

const (
	uncompressed compression = iota
	gzipped
	zstandard
)

// sniff goes by content, since media types are often wrong.
func sniff(r *bufio.Reader) compression {
	magic, _ := r.Peek(4) // a short stream is no compressed one, and fails later
	switch {
	case bytes.HasPrefix(magic, []byte{0x1f, 0x8b}):
		return gzipped
	case bytes.Equal(magic, []byte{0x28, 0xb5, 0x2f, 0xfd}):
		return zstandard
	}
	return uncompressed
}

type readCloser struct {
	io.Reader
	close func() error
}

func (r readCloser) Close() error { return r.close() }

// Decompress takes over raw, which may be compressed with gzip or zstd.
func Decompress(raw io.ReadCloser) (io.ReadCloser, error) {
	guard := new(bombGuard)
	buffered := bufio.NewReaderSize(io.TeeReader(raw, &guard.packed), 256<<10)
	var err error
	switch sniff(buffered) {
	case gzipped:
		var r *gzip.Reader
		if r, err = gzip.NewReader(buffered); err == nil {
			return readCloser{r, raw.Close}, nil
		}
	case zstandard:
		var r *zstd.Decoder
		if r, err = zstd.NewReader(buffered, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(128<<20)); err == nil {
			return readCloser{io.TeeReader(r, guard), func() error { r.Close(); return raw.Close() }}, nil
		}
	default:
		return readCloser{buffered, raw.Close}, nil
	}
	_ = raw.Close()
	return nil, err
}

// bombGuard fails once more has been written to it than gzip could make of what
// was written to packed. zstd knows no such bound.
type bombGuard struct{ packed, unpacked counter }

func (g *bombGuard) Write(p []byte) (int, error) {
	if g.unpacked += counter(len(p)); g.unpacked > 1<<30+1100*g.packed {
		return 0, bad("it decompresses to over 1 GiB plus 1,100 times its size, which is the limit; if it is genuine, compress it with gzip")
	}
	return len(p), nil
}

type counter int64

func (c *counter) Write(p []byte) (int, error) {
	*c += counter(len(p))
	return len(p), nil
}

// Entries returns the entries of a stored layer.
func Entries(ctx context.Context, blobs state.Blobs, layer v1.Descriptor) fstree.Stream {
	return func(sink fstree.Sink) error {
		return readLayer(ctx, blobs, layer, func(r io.Reader) error { return tarstream.Read(r, tarstream.Layer)(sink) })
	}
}

// Layers returns the entries of each of the image's layers.
func (img *Image) Layers(ctx context.Context, blobs state.Blobs) (layers []fstree.Stream) {
	for _, layer := range img.Manifest.Layers {
		layers = append(layers, Entries(ctx, blobs, layer))
	}
	return layers
}

// readLayer passes a stored layer's tar archive to consume. If the blob is
// damaged, that is the error, whatever consume made of it.
func readLayer(ctx context.Context, blobs state.Blobs, layer v1.Descriptor, consume func(io.Reader) error) error {
	blob, err := blobs.Open(ctx, DigestOf(layer.Digest))
	if err != nil {
		return err
	}
	defer blob.Close()
	r, err := Decompress(io.NopCloser(blob))
	if err == nil {
		err = consume(r)
		_ = r.Close()
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if _, verdict := io.Copy(io.Discard, blob); verdict != nil {
		return verdict
	}
	return err
}
