package container

import "context"

// OversizeSnapshotter lets a caller keep files that Backend.Snapshot has refused as too large.
type OversizeSnapshotter interface {
	// SnapshotUpTo is Backend.Snapshot with maxBytes in place of the sandbox's
	// size cap, unless it is zero. Later snapshots have the sandbox's own cap again.
	SnapshotUpTo(ctx context.Context, h Handle, maxBytes int64) (SnapshotRef, error)
}
