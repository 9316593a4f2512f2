// Package local runs sandboxes on this Linux machine, with no daemon and no
// installed runtime: runc's libcontainer isolates them, and overlayfs stacks
// their files.
//
// To start a sandbox, libcontainer runs the calling program again. This package
// takes over that second process while it initialises, so the program need do
// nothing but be built with cgo.
//
// A sandbox's PID 1 is belay-init, looked for at $BELAY_INIT, beside the
// program and on the PATH. Without it sandboxes still work, but commands start
// more slowly and run under no seccomp filter.
//
// The process must be root, if only of a user namespace: see [Unshare].
//
// Sandboxes die with the process that made them, and their mounts are never
// visible outside them.
package local

import (
	"context"
	"log"
	"path/filepath"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/catalog"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/lifecycle"
	"github.com/belay-run/belay/state"
)

// Backend implements container.Backend, container.Archiver,
// container.ImagePreparer, container.Surveyor and container.Sweeper. Close
// destroys the sandboxes that are left.
type Backend struct {
	*core
	dir      string
	runID    string
	blobs    state.Blobs
	maxBytes int64
	egress   container.Egress
	warn     func(string)
	platform
}

type core = sandbox.Backend

var (
	_ container.Backend       = (*Backend)(nil)
	_ container.Archiver      = (*Backend)(nil)
	_ container.ImagePreparer = (*Backend)(nil)
	_ container.Surveyor      = (*Backend)(nil)
	_ container.Sweeper       = (*Backend)(nil)
)

// Option configures New.
type Option func(*Backend)

// WithSnapshotMaxBlobBytes caps the compressed bytes that one Snapshot may add.
// The default is 256 MiB, and New rejects n <= 0.
func WithSnapshotMaxBlobBytes(n int64) Option { return func(b *Backend) { b.maxBytes = n } }

// WithWarnings sends warnings, one line each, to warn. By default they go to package log.
func WithWarnings(warn func(message string)) Option { return func(b *Backend) { b.warn = warn } }

// WithEgress sets up the proxy of the sandboxes that have one.
func WithEgress(egress container.Egress) Option { return func(b *Backend) { b.egress = egress } }

// New returns a backend whose sandboxes are labelled with runID, and whose
// images and snapshots go to blobs. It keeps live sandboxes and a cache of
// unpacked layers below dir, which may be a state.Store's directory and may be
// shared between processes.
func New(dir, runID string, blobs state.Blobs, opts ...Option) (*Backend, error) {
	b := &Backend{runID: runID, blobs: blobs, maxBytes: sandbox.DefaultMaxBytes, warn: func(m string) { log.Print("belay: ", m) }}
	for _, opt := range opts {
		opt(b)
	}
	err := sandbox.CheckArgs(runID, blobs, b.maxBytes)
	if err != nil {
		return nil, err
	}
	if dir == "" {
		return nil, fault.Newf(container.ErrInvalid, "a directory is required")
	}
	if b.dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	if err := b.setUp(); err != nil {
		return nil, err
	}
	b.core = sandbox.NewBackend(b.resolve, blobs, b.maxBytes, b.egress)
	return b, nil
}

// Capabilities implements container.Backend.
func (b *Backend) Capabilities() container.Caps {
	caps := container.Caps{
		Snapshot: container.SnapshotFSCoW, RuntimeImage: true, Shell: true,
		Xattrs: true, SparseFiles: true, SubsecondTimes: true, ImageRenames: true,
	}
	b.capabilities(&caps)
	return caps
}

// Unshare lets an ordinary user have sandboxes. It runs the program again from its
// start, in the same process, as root of a user namespace that has the user's
// subordinate IDs, if there are any. So call it before main has done anything.
//
// It returns nil in that second run, and for root. An error is a
// container.ErrUnavailable that names the cause and the fix.
func Unshare() error { return unshare() }

// OpenRuntime returns a runtime for package dockerapi, which keeps its containers
// and their images in store. They run in the care of a second process, and
// outlive both the runtime and this process.
func OpenRuntime(ctx context.Context, store *state.Store) (lifecycle.Handle, error) {
	dir := filepath.Join(store.Dir(), catalog.Dir)
	opened, err := openRuntime(ctx, store, dir, false)
	return lifecycle.Opened{Runtime: opened, Dir: dir}.Handle(), err
}

// OpenEphemeralRuntime is OpenRuntime for containers that end with the runtime, or with
// this process. A Backend of runID sweeps what is then left of them.
func OpenEphemeralRuntime(ctx context.Context, store *state.Store, runID string) (lifecycle.Handle, error) {
	opened, dir, err := openEphemeralRuntime(ctx, store, runID)
	return lifecycle.Opened{Runtime: opened, Dir: dir, Ephemeral: true}.Handle(), err
}

// Shortfalls describes what sandboxes lack for want of root, each with its fix.
// One that asks for such a thing gets a warning, and runs without.
func Shortfalls() []string { return shortfalls() }

// PruneOptions adjusts Prune.
type PruneOptions struct {
	// DryRun only reports what would be removed.
	DryRun bool
	// Keep reports whether what was unpacked from a blob is to stay. If it is nil, nothing is.
	Keep func(digest.Digest) bool
}

// Pruned counts what Prune removed, and the disk space that it took.
type Pruned struct {
	Layers, Sandboxes int
	Bytes             int64
}

// Prune removes, below dir, the sandboxes of dead processes, and unpacked layers
// that no sandbox is using. Those are unpacked again when they are needed.
func Prune(ctx context.Context, dir string, opts PruneOptions) (Pruned, error) {
	return prune(ctx, dir, opts)
}

// Probe tries out what sandboxes below dir would need. Its error is a
// container.ErrUnavailable that names the cause and the fix.
func Probe(dir string) error { return probe(dir) }

// Sweep implements container.Sweeper.
func (b *Backend) Sweep(ctx context.Context) error { return b.sweep(ctx) }

func unavailable(format string, args ...any) error {
	return fault.Newf(container.ErrUnavailable, format, args...)
}
