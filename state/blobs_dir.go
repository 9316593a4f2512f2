package state

import (
	"context"
	_ "crypto/sha256" // registers the algorithm with package digest
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/internal/fault"
)

// dirBlobs keeps each blob in a file named after its digest.
type dirBlobs struct {
	dir, tmp string
}

func (b *dirBlobs) path(d digest.Digest) string {
	return filepath.Join(b.dir, d.Encoded())
}

func (b *dirBlobs) Put(ctx context.Context, r io.Reader) (digest.Digest, error) {
	if err := ctx.Err(); err != nil {
		return "", err
	}
	if _, inMemory := r.(interface{ Len() int }); !inMemory {
		r = ctxio.Reader(ctx, r)
	}
	digester := digest.SHA256.Digester()
	err := durable.WriteFile(b.tmp, func(w io.Writer) (string, error) {
		_, err := io.Copy(io.MultiWriter(w, digester.Hash()), r)
		return b.path(digester.Digest()), err
	})
	if err != nil {
		return "", fmt.Errorf("store blob: %w", err)
	}
	return digester.Digest(), nil
}

func (b *dirBlobs) Open(ctx context.Context, d digest.Digest) (io.ReadCloser, error) {
	if err := errors.Join(ctx.Err(), checkDigest(d)); err != nil {
		return nil, err
	}
	f, err := os.Open(b.path(d))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fault.Newf(ErrNotFound, "blob %s is missing from the store; put back a good copy of %s", d, b.path(d))
	}
	if err != nil {
		return nil, err
	}
	return verified(f, d, f.Name()), nil
}

func (b *dirBlobs) Has(ctx context.Context, d digest.Digest) (bool, error) {
	if err := errors.Join(ctx.Err(), checkDigest(d)); err != nil {
		return false, err
	}
	_, err := os.Stat(b.path(d))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}
