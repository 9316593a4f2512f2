// Package docker runs sandboxes as containers of a Docker daemon, API 1.41 or later.
//
// It needs nothing but the daemon's API, so the daemon may be remote. It is much
// faster with belay-init for the daemon's architecture, looked for at
// $BELAY_INIT, beside the program and on the PATH. Each sandbox then has a small
// helper container beside it.
//
// Sandboxes stop and are removed when the process that made them dies.
package docker

import (
	"context"
	"io"
	"log"
	"runtime"

	"github.com/docker/docker/client"

	"github.com/belay-run/belay/backends/internal/dockerbox"
	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/state"
)

// Backend implements container.Backend, container.Archiver,
// container.ImagePreparer, container.ImageSaver, container.Surveyor and container.Sweeper.
// Close destroys the sandboxes that are left, and leaves the client open.
type Backend struct {
	*core
	daemon   *dockerbox.Daemon
	blobs    state.Blobs
	maxBytes int64
	egress   container.Egress
}

type core = sandbox.Backend

var (
	_ container.Backend       = (*Backend)(nil)
	_ container.Archiver      = (*Backend)(nil)
	_ container.ImagePreparer = (*Backend)(nil)
	_ container.Surveyor      = (*Backend)(nil)
	_ container.ImageSaver    = (*Backend)(nil)
	_ container.Sweeper       = (*Backend)(nil)
)

// ErrSnapshotTooLarge is the type of Snapshot's error when it passes its cap.
type ErrSnapshotTooLarge = container.SnapshotTooLargeError

// Option configures New.
type Option func(*Backend)

// WithSnapshotMaxBlobBytes caps the compressed bytes that one Snapshot may add.
// The default is 256 MiB, and New rejects n <= 0.
func WithSnapshotMaxBlobBytes(n int64) Option { return func(b *Backend) { b.maxBytes = n } }

// WithWarnings sends warnings, one line each, to warn. By default they go to package log.
func WithWarnings(warn func(message string)) Option { return func(b *Backend) { b.daemon.Warn = warn } }

// WithEgress sets up the proxy of the sandboxes that have one.
func WithEgress(egress container.Egress) Option { return func(b *Backend) { b.egress = egress } }

// WithPlainAPI does without belay-init and helper containers. Each snapshot then
// reads all of the sandbox's files, and keeps what Capabilities says.
func WithPlainAPI() Option { return func(b *Backend) { b.daemon.Plain.Store(true) } }

// WithRuntime runs sandboxes under one of the daemon's runtimes, such as gVisor's
// runsc. Files then go through the archive API, as with WithPlainAPI, and
// cancelling a command ends its whole sandbox.
func WithRuntime(name string) Option { return func(b *Backend) { b.daemon.Runtime = name } }

// New returns a backend whose containers are named and labelled after runID, and
// whose snapshots go to blobs. It does not contact the daemon.
func New(cli *client.Client, runID string, blobs state.Blobs, opts ...Option) (*Backend, error) {
	if cli == nil {
		return nil, fault.Newf(container.ErrInvalid, "a Docker client is required")
	}
	b := &Backend{blobs: blobs, maxBytes: sandbox.DefaultMaxBytes, daemon: &dockerbox.Daemon{
		Client: cli, RunID: runID, Warn: func(m string) { log.Print("belay: ", m) },
	}}
	for _, opt := range opts {
		opt(b)
	}
	if err := sandbox.CheckArgs(runID, blobs, b.maxBytes); err != nil {
		return nil, err
	}
	b.core = sandbox.NewBackend(b.daemon.Resolver(blobs), blobs, b.maxBytes, b.egress)
	return b, nil
}

// Capabilities implements container.Backend. Until the daemon has been
// contacted, it assumes that the daemon has this machine's architecture.
func (b *Backend) Capabilities() container.Caps { return b.daemon.Caps(runtime.GOARCH) }

// SaveImage implements container.ImageSaver.
func (b *Backend) SaveImage(ctx context.Context, image string, archive io.Writer) error {
	return b.daemon.Save(ctx, b.blobs, image, archive)
}

// Sweep implements container.Sweeper.
func (b *Backend) Sweep(ctx context.Context) error {
	return b.daemon.RemoveAll(ctx, dockerbox.RunLabel, b.daemon.RunID)
}
