package state

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/internal/dirlock"
	"github.com/belay-run/belay/internal/durable"
)

func (s *dirStore) ListBlobs(ctx context.Context) ([]BlobInfo, error) {
	entries, err := os.ReadDir(s.blobs.dir)
	if err != nil {
		return nil, err
	}
	var blobs []BlobInfo
	for _, e := range entries {
		d := digest.NewDigestFromEncoded(digest.SHA256, e.Name())
		if info, err := e.Info(); err == nil && d.Validate() == nil {
			blobs = append(blobs, BlobInfo{d, info.Size()})
		} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	return blobs, ctx.Err()
}

func (s *dirStore) Collect(ctx context.Context, opts CollectOptions, mark func(keep func(digest.Digest)) error) (removed []BlobInfo, err error) {
	// A blob that is put from now on is pinned, and need not be listed.
	blobs, err := s.ListBlobs(ctx)
	if err != nil {
		return nil, err
	}
	if !opts.DryRun {
		if err := dirlock.Leftovers(s.tmpDir(), os.RemoveAll); err != nil {
			return nil, err
		}
	}
	alone, err := dirlock.Take(s.blobs.dir)
	if err != nil {
		return nil, err
	}
	defer alone.Close()

	// Pins come first: a process that lets go of one has written its journal by then.
	kept := map[digest.Digest]bool{}
	keep := func(d digest.Digest) { kept[d] = true }
	if err := livePins(s.tmpDir(), keep); err != nil {
		return nil, err
	}
	// A removed run must not come back from a power cut without its blobs.
	if err := errors.Join(mark(keep), durable.SyncDir(s.runsDir())); err != nil {
		return nil, err
	}
	for _, blob := range blobs {
		if kept[blob.Digest] {
			continue
		}
		if err = ctx.Err(); err == nil && !opts.DryRun {
			err = os.Remove(s.blobs.path(blob.Digest))
		}
		if err == nil {
			removed = append(removed, blob)
		} else if !errors.Is(err, fs.ErrNotExist) {
			return removed, err
		}
	}
	return removed, durable.SyncDir(s.blobs.dir)
}

func (s *dirStore) Quarantine(_ context.Context, d digest.Digest) (string, error) {
	to := filepath.Join(s.dir, "damaged", d.Encoded())
	if err := errors.Join(checkDigest(d), durable.MkdirAll(filepath.Dir(to))); err != nil {
		return "", err
	}
	return to, durable.Rename(s.blobs.path(d), to)
}
