package snapshot

import (
	"bytes"
	"context"
	"errors"
	"io"
	"runtime"
	"sync"

	"github.com/klauspost/compress/gzip"

	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/state"
)

var decompressors = sync.Pool{New: func() any { return new(gzip.Reader) }}

// Open streams the layer's tar archive, decompressing ahead on all cores. Each
// part is verified before any of it is returned.
func (l Layer) Open(ctx context.Context, blobs state.Blobs) (io.ReadCloser, error) {
	return l.open(ctx, blobs, runtime.GOMAXPROCS(0)+1)
}

func (l Layer) open(ctx context.Context, blobs state.Blobs, window int) (*layerReader, error) {
	parts, err := l.Parts(ctx, blobs)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	r := &layerReader{parts: parts, window: window, cancel: cancel, current: getBuffer(0)}
	r.fetch = func(p Part) fetched {
		raw, err := readPart(ctx, blobs, p)
		return fetched{raw, err}
	}
	return r, nil
}

type fetched struct {
	raw *bytes.Buffer
	err error
}

type layerReader struct {
	fetch  func(Part) fetched
	cancel context.CancelFunc
	window int

	parts   []Part         // not yet asked for
	ahead   []chan fetched // asked for, in order
	current *bytes.Buffer
	err     error
}

func (r *layerReader) Read(p []byte) (int, error) {
	for r.err == nil && r.current.Len() == 0 {
		for ; len(r.parts) > 0 && len(r.ahead) < r.window; r.parts = r.parts[1:] {
			done, part := make(chan fetched, 1), r.parts[0]
			r.ahead = append(r.ahead, done)
			go func() { done <- r.fetch(part) }()
		}
		if len(r.ahead) == 0 {
			return 0, io.EOF
		}
		next := <-r.ahead[0]
		putBuffer(r.current)
		r.ahead, r.current, r.err = r.ahead[1:], next.raw, next.err
	}
	if r.err != nil {
		return 0, r.err
	}
	return r.current.Read(p)
}

func (r *layerReader) Close() error {
	r.cancel()
	for _, done := range r.ahead {
		<-done
	}
	r.ahead, r.err = nil, io.ErrClosedPipe
	return nil
}

func readPart(ctx context.Context, blobs state.Blobs, p Part) (*bytes.Buffer, error) {
	blob, err := blobs.Open(ctx, p.Digest)
	if err != nil {
		return nil, err
	}
	defer blob.Close()
	packed := getBuffer(p.Size)
	defer putBuffer(packed)
	// Reading past the longest part would only hide the store's own verdict.
	if _, err := packed.ReadFrom(io.LimitReader(blob, 2*maxPartBytes+1)); err != nil {
		return nil, err
	}

	raw := getBuffer(p.RawSize)
	zr := decompressors.Get().(*gzip.Reader)
	defer decompressors.Put(zr)
	if int64(packed.Len()) != p.Size {
		err = errors.New("it has the wrong length")
	} else if err = zr.Reset(packed); err == nil {
		_, err = raw.ReadFrom(io.LimitReader(zr, p.RawSize+1))
	}
	if err == nil && int64(raw.Len()) != p.RawSize {
		err = errors.New("it decompresses to the wrong length")
	}
	if err != nil {
		return nil, fault.Newf(state.ErrDamaged, "blob %s is damaged: %v", p.Digest, err)
	}
	return raw, nil
}
