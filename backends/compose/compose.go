// Package compose runs Compose projects as sandboxes, called labs, and takes
// snapshots of all of a lab at once: every container and every named volume.
//
// It links Compose as a library, and needs only a Docker daemon and belay-init.
// A sandbox that has an image, and no project, runs as it does in package docker.
//
// To build images, it runs the calling program again, and takes over that second
// process while it initialises.
package compose

import (
	"context"
	"errors"
	"io"
	"log"
	"maps"
	"runtime"
	"sync"

	"github.com/docker/docker/client"

	"github.com/belay-run/belay/backends/internal/dockerbox"
	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/internal/labfile"
	"github.com/belay-run/belay/state"
	"github.com/belay-run/belay/state/snapshot"
)

// Backend implements container.Backend, container.Archiver,
// container.ImagePreparer, container.ImageSaver, container.LabPreparer and container.Sweeper.
type Backend struct {
	calls
	// singles has the sandboxes that are one container each, and not labs.
	singles  *sandbox.Backend
	daemon   *dockerbox.Daemon
	blobs    state.Blobs
	maxBytes int64
	egress   container.Egress

	hostAccess bool
	secrets    map[string]string
	key        func() ([]byte, error)

	mu   sync.Mutex
	labs map[string]*lab
}

type calls = sandbox.Calls

var (
	_ container.Backend       = (*Backend)(nil)
	_ container.Archiver      = (*Backend)(nil)
	_ container.ImagePreparer = (*Backend)(nil)
	_ container.ImageSaver    = (*Backend)(nil)
	_ container.LabPreparer   = (*Backend)(nil)
	_ container.Sweeper       = (*Backend)(nil)
)

// ErrHostAccess marks a project that was refused because it reaches into the
// host. Such an error is also a container.ErrInvalid.
var ErrHostAccess = errors.New("the lab reaches into the host")

// Option configures New.
type Option func(*Backend)

// WithSnapshotMaxBlobBytes caps the compressed bytes that one Snapshot may add.
// The default is 256 MiB, and New rejects n <= 0.
func WithSnapshotMaxBlobBytes(n int64) Option { return func(b *Backend) { b.maxBytes = n } }

// WithWarnings sends warnings, one line each, to warn. By default they go to package log.
func WithWarnings(warn func(message string)) Option { return func(b *Backend) { b.daemon.Warn = warn } }

// WithEgress sets up the proxy of the sandboxes that have one.
func WithEgress(egress container.Egress) Option { return func(b *Backend) { b.egress = egress } }

// WithRuntime is docker.WithRuntime. Such a backend refuses labs.
func WithRuntime(name string) Option { return func(b *Backend) { b.daemon.Runtime = name } }

// WithHostAccess lets projects do what is otherwise refused with ErrHostAccess.
func WithHostAccess() Option { return func(b *Backend) { b.hostAccess = true } }

// WithSecrets gives projects variables whose values are never stored. A backend
// that restores such a lab must be given them again.
func WithSecrets(values map[string]string) Option {
	return func(b *Backend) { b.secrets = maps.Clone(values) }
}

// WithKey encrypts stored projects, which hold their variables, configs and
// secret files, with the 32 bytes that key returns. Without it they are stored as they are.
func WithKey(key func() ([]byte, error)) Option { return func(b *Backend) { b.key = key } }

// New returns a backend whose projects are named and labelled after runID, and
// whose snapshots go to blobs. It does not contact the daemon.
func New(cli *client.Client, runID string, blobs state.Blobs, opts ...Option) (*Backend, error) {
	if cli == nil {
		return nil, invalid("a Docker client is required")
	}
	b := &Backend{blobs: blobs, maxBytes: sandbox.DefaultMaxBytes, labs: map[string]*lab{}, daemon: &dockerbox.Daemon{
		Client: cli, RunID: runID, Warn: func(m string) { log.Print("belay: ", m) },
	}}
	for _, opt := range opts {
		opt(b)
	}
	if err := sandbox.CheckArgs(runID, blobs, b.maxBytes); err != nil {
		return nil, err
	}
	b.singles = sandbox.NewBackend(b.daemon.Resolver(blobs), blobs, b.maxBytes, b.egress)
	b.calls = sandbox.NewCalls(b.find)
	return b, nil
}

func invalid(format string, args ...any) error {
	return fault.Newf(container.ErrInvalid, format, args...)
}

// Capabilities implements container.Backend.
func (b *Backend) Capabilities() container.Caps { return b.daemon.Caps(runtime.GOARCH) }

// PrepareImage implements container.ImagePreparer. Given what PrepareLab
// returned, it makes sure of all the lab's images.
func (b *Backend) PrepareImage(ctx context.Context, image string, progress func(done, total int64)) (string, error) {
	if _, isLab := imageref.ParseLab(image); !isLab {
		return b.singles.PrepareImage(ctx, image, progress)
	}
	stored, err := labfile.Load(ctx, b.blobs, image)
	if err != nil {
		return "", err
	}
	_, err = b.resolveImages(ctx, stored.Images, true, progress)
	return image, err
}

// Create implements container.Backend. It returns when every service is healthy,
// or is running and has no healthcheck, or has exited with 0.
func (b *Backend) Create(ctx context.Context, spec container.ContainerSpec) (container.Handle, error) {
	switch _, isLab := imageref.ParseLab(spec.Image); {
	case !isLab && spec.Compose == nil:
		return b.singles.Create(ctx, spec)
	case spec.Compose != nil && spec.Image != "":
		return container.Handle{}, invalid("a sandbox has an image or a Compose project, not both")
	case spec.Entrypoint != nil || spec.Cmd != nil:
		return container.Handle{}, invalid("a lab's entrypoints and commands belong in its Compose file")
	case !isLab:
		var err error
		if spec.Image, _, err = b.prepare(ctx, *spec.Compose, spec.PullIfAbsent, nil); err != nil {
			return container.Handle{}, err
		}
	}
	m := &snapshot.Manifest{Image: spec.Image, Lab: &snapshot.Lab{Service: spec.Service}}
	m.Settings.Apply(&spec)
	return b.start(ctx, spec.Name, "", m)
}

// Restore implements container.Backend. All files are in place before any
// service starts, and a service that had exited with 0 does not start.
func (b *Backend) Restore(ctx context.Context, ref container.SnapshotRef, name string) (container.Handle, error) {
	m, err := snapshot.Load(ctx, b.blobs, ref)
	if err != nil {
		return container.Handle{}, err
	}
	if m.Lab == nil {
		return b.singles.Restore(ctx, ref, name)
	}
	return b.start(ctx, name, ref, m)
}

func (b *Backend) start(ctx context.Context, name string, ref container.SnapshotRef, m *snapshot.Manifest) (container.Handle, error) {
	l := &lab{Backend: b, id: sandbox.NewID(), manifest: m, ref: ref}
	if err := l.boot(ctx); err != nil {
		if failed := l.destroy(ctx); !errors.Is(failed, container.ErrUnavailable) {
			err = errors.Join(err, failed)
		}
		return container.Handle{}, err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.labs[l.id] = l
	return container.Handle{ID: l.id, Name: name, ResolvedImageDigest: m.Image, Service: l.service}, nil
}

func (b *Backend) labOf(h container.Handle) *lab {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.labs[h.ID]
}

func (b *Backend) find(ctx context.Context, h container.Handle) (*sandbox.Box, error) {
	if l := b.labOf(h); l != nil {
		return l.box(ctx, h.Service)
	}
	return sandbox.Find(b.singles, h)
}

// Snapshot implements container.Backend. All of a lab's services are paused while it is read.
func (b *Backend) Snapshot(ctx context.Context, h container.Handle) (container.SnapshotRef, error) {
	return b.SnapshotUpTo(ctx, h, 0)
}

// SnapshotUpTo implements container.OversizeSnapshotter.
func (b *Backend) SnapshotUpTo(ctx context.Context, h container.Handle, maxBytes int64) (container.SnapshotRef, error) {
	if l := b.labOf(h); l != nil {
		return l.snapshot(ctx, maxBytes)
	}
	return b.singles.SnapshotUpTo(ctx, h, maxBytes)
}

// Destroy implements container.Backend. It removes a lab's containers, networks and volumes.
func (b *Backend) Destroy(ctx context.Context, h container.Handle) error {
	b.mu.Lock()
	l := b.labs[h.ID]
	delete(b.labs, h.ID)
	b.mu.Unlock()
	if l != nil {
		return l.destroy(ctx)
	}
	return b.singles.Destroy(ctx, h)
}

// SaveImage implements container.ImageSaver.
func (b *Backend) SaveImage(ctx context.Context, image string, archive io.Writer) error {
	return b.daemon.Save(ctx, b.blobs, image, archive)
}

// Sweep implements container.Sweeper.
func (b *Backend) Sweep(ctx context.Context) error {
	return b.daemon.RemoveAll(ctx, dockerbox.RunLabel, b.daemon.RunID)
}

// Close destroys the sandboxes that are left, and leaves the client open. It may be called more than once.
func (b *Backend) Close() error {
	b.mu.Lock()
	labs := b.labs
	b.labs = map[string]*lab{}
	b.mu.Unlock()
	errs := []error{b.singles.Close()}
	for _, l := range labs {
		errs = append(errs, l.destroy(context.Background()))
	}
	return errors.Join(errs...)
}
