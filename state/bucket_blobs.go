package state

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/internal/fault"
)

const blobsPrefix = "blobs/sha256/"

func blobKey(d digest.Digest) string { return blobsPrefix + d.Encoded() }

func (s *bucketStore) Blobs() Blobs { return s }

func (s *bucketStore) Put(ctx context.Context, r io.Reader) (digest.Digest, error) {
	d, err := s.cache.blobs.Put(ctx, r)
	if err != nil {
		return "", err
	}
	if _, err := s.session.pin(ctx, d); err != nil {
		return "", err
	}
	f, err := os.Open(s.cache.blobs.path(d))
	if err != nil {
		return "", err
	}
	defer f.Close()
	info, err := f.Stat()
	if err == nil {
		err = s.bucket.Put(ctx, blobKey(d), io.NewSectionReader(f, 0, info.Size()))
	}
	if err != nil {
		return "", fmt.Errorf("store blob: %w", err)
	}
	s.session.found(d, true)
	return d, nil
}

func (s *bucketStore) Has(ctx context.Context, d digest.Digest) (bool, error) {
	if err := errors.Join(ctx.Err(), checkDigest(d)); err != nil {
		return false, err
	}
	if known, err := s.session.pin(ctx, d); known || err != nil {
		return known, err
	}
	_, err := s.bucket.Stat(ctx, blobKey(d))
	if s.session.found(d, err == nil); errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

func (s *bucketStore) Open(ctx context.Context, d digest.Digest) (io.ReadCloser, error) {
	if err := errors.Join(ctx.Err(), checkDigest(d)); err != nil {
		return nil, err
	}
	if s.uncached {
		return s.openRemote(ctx, d)
	}
	if r, err := s.cache.blobs.Open(ctx, d); !errors.Is(err, ErrNotFound) {
		return cachedCopy{r, s.cache.blobs.path(d)}, err
	}
	// Others may be waiting for the same download, so it goes on without this caller.
	select {
	case result := <-s.downloads.DoChan(d.String(), func() (any, error) { return nil, s.fetch(context.WithoutCancel(ctx), d) }):
		if errors.Is(result.Err, ErrDamaged) {
			return s.openRemote(ctx, d) // whose reader says so, as for any store
		} else if result.Err != nil {
			return nil, result.Err
		}
		return s.cache.blobs.Open(ctx, d)
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// cachedCopy removes itself if it is damaged, so that the next try reads the bucket's.
type cachedCopy struct {
	io.ReadCloser
	file string
}

func (c cachedCopy) Read(p []byte) (int, error) {
	n, err := c.ReadCloser.Read(p)
	if errors.Is(err, ErrDamaged) && os.Remove(c.file) == nil {
		err = fmt.Errorf("this machine's copy %s was damaged, and has been removed; try again", c.file)
	}
	return n, err
}

// download returns a temporary file.
func (s *bucketStore) download(ctx context.Context, d digest.Digest) (*os.File, error) {
	tmp, err := s.cache.blobs.lease.dir()
	if err != nil {
		return nil, err
	}
	f, err := os.CreateTemp(tmp, "download-")
	if err != nil {
		return nil, err
	}
	if _, err = s.bucket.Download(ctx, blobKey(d), f); errors.Is(err, fs.ErrNotExist) {
		err = fault.Newf(ErrNotFound, "blob %s is missing from the store; put back a good copy of %s", d, s.bucket.URL(blobKey(d)))
	}
	if err != nil {
		_, _ = f.Close(), os.Remove(f.Name())
		return nil, err
	}
	return f, nil
}

func (s *bucketStore) openRemote(ctx context.Context, d digest.Digest) (io.ReadCloser, error) {
	f, err := s.download(ctx, d)
	if err != nil {
		return nil, err
	}
	_ = os.Remove(f.Name()) // or it goes with the lease
	return verified(f, d, s.bucket.URL(blobKey(d))), nil
}

// fetch puts a blob in the cache, if it is sound.
func (s *bucketStore) fetch(ctx context.Context, d digest.Digest) error {
	if cached, err := s.cache.blobs.Has(ctx, d); cached || err != nil {
		return err
	}
	f, err := s.download(ctx, d)
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	defer f.Close()
	if _, err = io.Copy(io.Discard, verified(f, d, "")); err == nil {
		err = durable.Sync(f)
	}
	if err != nil {
		return err
	}
	return os.Rename(f.Name(), s.cache.blobs.path(d))
}

func (s *bucketStore) Quarantine(ctx context.Context, d digest.Digest) (string, error) {
	if err := checkDigest(d); err != nil {
		return "", err
	}
	f, err := s.download(ctx, d)
	if err != nil {
		return "", err
	}
	defer os.Remove(f.Name())
	defer f.Close()
	size, _ := f.Seek(0, io.SeekEnd) // of a regular file
	aside := path.Join("damaged", d.Encoded())
	if err := s.bucket.Put(ctx, aside, io.NewSectionReader(f, 0, size)); err != nil {
		return "", err
	}
	s.session.found(d, false)
	return s.bucket.URL(aside), s.bucket.Delete(ctx, blobKey(d))
}
