package engine

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/container"
)

// snapshot saves a sandbox's files within its size cap.
func (x *execution) snapshot(ctx context.Context, h container.Handle) (container.SnapshotRef, error) {
	x.busy("saving %s", h.Name)
	ref, err := x.backend.Snapshot(ctx, h)
	if errors.Is(err, container.ErrSnapshotTooLarge) {
		return "", fmt.Errorf("%w; to go on with this run, give resume a larger --max-snapshot-size", err)
	}
	return ref, err
}

// savedWork is the snapshot of what a command has made.
type savedWork struct {
	ref container.SnapshotRef
	// overCap is set if the snapshot passed its cap. The run is to stop with it, once the work is recorded.
	overCap error
}

// saveWork is snapshot for files that took time or money to make. It keeps them
// even past the cap, as long as that takes at most half of the store's free space.
func (x *execution) saveWork(ctx context.Context, h container.Handle) (savedWork, error) {
	ref, err := x.snapshot(ctx, h)
	tooLarge, ok := errors.AsType[*container.SnapshotTooLargeError](err)
	// A session has no run to stop, so nothing but the cap would bound it.
	if !ok || x.run.Session {
		return savedWork{ref: ref}, err
	}
	backend, ok := x.backend.(container.OversizeSnapshotter)
	room := freeBytes(x.Store.Dir()) / 2
	if !ok || room <= tooLarge.Limit {
		return savedWork{}, err
	}

	x.busy("saving %s past its size cap", h.Name)
	ref, failed := backend.SnapshotUpTo(ctx, h, room)
	if errors.Is(failed, container.ErrSnapshotTooLarge) {
		return savedWork{}, fmt.Errorf("%w, and first free some disk space, as there was too little to keep the files", err)
	}
	if failed != nil {
		return savedWork{}, failed
	}
	return savedWork{ref: ref, overCap: fmt.Errorf("%w. Its files were kept all the same, so it will not run again", tooLarge)}, nil
}

// freeBytes returns the space that is left on a directory's file system, or 0 if that is not known.
func freeBytes(dir string) int64 {
	var stat unix.Statfs_t
	if err := unix.Statfs(dir, &stat); err != nil {
		return 0
	}
	return int64(stat.Bavail) * int64(stat.Bsize) //nolint:unconvert // narrower on macOS
}
