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
	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/dirlock"
	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/internal/fault"
)

// dirBlobs keeps each blob in a file named after its digest.
type dirBlobs struct {
	dir   string
	lease *lease
}

// pin keeps a blob, present or about to be, from any Collect that has not yet
// removed it. It reports whether that is news.
func (b *dirBlobs) pin(d digest.Digest) (first bool, err error) {
	noCollect, err := dirlock.Share(b.dir)
	if err != nil {
		return false, err
	}
	defer noCollect.Close()
	return b.lease.pin(d)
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
	tmp, err := b.lease.dir()
	if err == nil {
		err = durable.WriteFile(tmp, func(w io.Writer) (_ string, err error) {
			if _, err = io.Copy(io.MultiWriter(w, digester.Hash()), r); err == nil {
				_, err = b.pin(digester.Digest())
			}
			return b.path(digester.Digest()), err
		})
	}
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
	first, err := b.pin(d)
	if err != nil && !errors.Is(err, unix.EROFS) {
		return false, err
	}
	if _, err = os.Stat(b.path(d)); errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if err == nil && first {
		err = durable.SyncDir(b.dir) // whoever put it may have died before that
	}
	return err == nil, err
}
