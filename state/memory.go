package state

import (
	"bytes"
	"context"
	"errors"
	"io"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fault"
)

// NewMemoryBlobs returns an empty store that lives in memory, for tests.
func NewMemoryBlobs() Blobs {
	return &memoryBlobs{data: map[digest.Digest][]byte{}}
}

type memoryBlobs struct {
	mu   sync.RWMutex
	data map[digest.Digest][]byte
}

func (b *memoryBlobs) Put(ctx context.Context, r io.Reader) (digest.Digest, error) {
	data, err := io.ReadAll(ctxio.Reader(ctx, r))
	if err != nil {
		return "", err
	}
	d := digest.FromBytes(data)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.data[d] = data
	return d, nil
}

func (b *memoryBlobs) Open(ctx context.Context, d digest.Digest) (io.ReadCloser, error) {
	if err := errors.Join(ctx.Err(), checkDigest(d)); err != nil {
		return nil, err
	}
	b.mu.RLock()
	defer b.mu.RUnlock()
	data, ok := b.data[d]
	if !ok {
		return nil, fault.Newf(ErrNotFound, "blob %s is missing from the store", d)
	}
	return io.NopCloser(bytes.NewReader(data)), nil
}

func (b *memoryBlobs) Has(ctx context.Context, d digest.Digest) (bool, error) {
	if err := errors.Join(ctx.Err(), checkDigest(d)); err != nil {
		return false, err
	}
	b.mu.RLock()
	defer b.mu.RUnlock()
	_, ok := b.data[d]
	return ok, nil
}
