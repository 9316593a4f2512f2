package sandbox

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"sync"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/state"
	"github.com/belay-run/belay/state/snapshot"
)

// DefaultMaxBytes is the size cap of a snapshot if none is set.
const DefaultMaxBytes = 256 << 20

// Backend implements container.Backend, but for Capabilities. The public
// backends embed it, so each exported method here is part of their API.
type Backend struct {
	calls
	resolve  Resolver
	blobs    state.Blobs
	maxBytes int64
	egress   container.Egress

	mu    sync.Mutex
	boxes map[string]*Box
}

// NewBackend returns a backend with no sandboxes.
func NewBackend(resolve Resolver, blobs state.Blobs, maxBytes int64, egress container.Egress) *Backend {
	b := &Backend{resolve: resolve, blobs: blobs, maxBytes: maxBytes, egress: egress, boxes: map[string]*Box{}}
	b.calls = NewCalls(func(_ context.Context, h container.Handle) (*Box, error) { return b.box(h) })
	return b
}

var runIDPattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,99}$`)

// CheckArgs checks what every backend's constructor takes.
func CheckArgs(runID string, blobs state.Blobs, maxBytes int64) error {
	switch {
	case !runIDPattern.MatchString(runID):
		return invalid("%q cannot be a run ID: use up to 100 letters, digits, '.', '_' and '-', starting with a letter or digit", runID)
	case blobs == nil:
		return invalid("a blob store is required")
	case maxBytes <= 0:
		return invalid("the snapshot size cap must be positive, not %d", maxBytes)
	}
	return nil
}

// NewID returns a fresh ID for a sandbox.
func NewID() string { return strings.ToLower(rand.Text()[:12]) }

// PrepareImage implements container.ImagePreparer.
func (b *Backend) PrepareImage(ctx context.Context, image string, progress func(done, total int64)) (string, error) {
	img, err := b.resolve(ctx, image, true, progress)
	if err != nil {
		return "", err
	}
	return img.Ref, nil
}

var errLab = invalid("this backend runs no Compose labs; use the compose backend")

// Create implements container.Backend.
func (b *Backend) Create(ctx context.Context, spec container.ContainerSpec) (container.Handle, error) {
	if _, isLab := imageref.ParseLab(spec.Image); isLab || spec.Compose != nil || spec.Service != "" {
		return container.Handle{}, errLab
	}
	if spec.Image == "" {
		return container.Handle{}, invalid("a sandbox needs an image")
	}
	if spec.PullIfAbsent && !strings.Contains(spec.Image, "@sha256:") {
		return container.Handle{}, invalid("PullIfAbsent needs an image pinned as name@sha256:..., and %q is not; PrepareImage pins a tag", spec.Image)
	}
	img, err := b.resolve(ctx, spec.Image, spec.PullIfAbsent, nil)
	if err != nil {
		return container.Handle{}, err
	}
	return b.start(ctx, img, spec.Name, "", &snapshot.Manifest{Image: img.Ref, Settings: Settle(&spec, &img.Config)})
}

// Restore implements container.Backend.
func (b *Backend) Restore(ctx context.Context, ref container.SnapshotRef, name string) (container.Handle, error) {
	m, err := snapshot.Load(ctx, b.blobs, ref)
	if err != nil {
		return container.Handle{}, err
	}
	if m.Lab != nil {
		return container.Handle{}, errLab
	}
	img, err := b.resolve(ctx, m.Image, false, nil)
	if err != nil {
		return container.Handle{}, err
	}
	return b.start(ctx, img, name, ref, m)
}

func (b *Backend) start(ctx context.Context, img *Image, name string, ref container.SnapshotRef, m *snapshot.Manifest) (container.Handle, error) {
	if err := CheckSettings(&m.Settings); err != nil {
		return container.Handle{}, err
	}
	h := container.Handle{ID: NewID(), Name: name, ResolvedImageDigest: img.Ref}
	proxy, err := NewProxy(h.ID, &m.Settings, b.egress)
	if err != nil {
		return container.Handle{}, err
	}
	machine, err := img.Boot(ctx, Plan{
		ID: h.ID, Name: name, Settings: m.Settings, Layers: m.Layers,
		TrustsProxy: proxy != nil && proxy.Certificate() != nil,
	})
	if err != nil {
		return container.Handle{}, err
	}
	box := NewBox(machine, m.Settings)
	box.history = history{
		blobs: b.blobs, maxBytes: cmp.Or(m.Settings.MaxBytes, b.maxBytes),
		image: m.Image, ref: ref, chain: Chain{Layers: m.Layers},
	}
	if err = box.connect(ctx, proxy); err == nil {
		err = box.launch(ctx, img.Config.Healthcheck)
	}
	if err != nil {
		return container.Handle{}, errors.Join(err, box.Destroy(context.WithoutCancel(ctx)))
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.boxes[h.ID] = box
	return h, nil
}

// Find returns a backend's sandbox. It is no method, or it would be part of the public backends.
func Find(b *Backend, h container.Handle) (*Box, error) { return b.box(h) }

// unknownHandle is the error for a handle that names no live sandbox.
func unknownHandle(h container.Handle) error {
	return fault.Newf(container.ErrUnknownHandle, "there is no sandbox %q (%s): it was destroyed, or never created", h.Name, h.ID)
}

func (b *Backend) box(h container.Handle) (*Box, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch box := b.boxes[h.ID]; {
	case box == nil:
		return nil, unknownHandle(h)
	case h.Service != "":
		return nil, invalid("the sandbox %q is not a lab, and has no service %q", h.Name, h.Service)
	default:
		return box, nil
	}
}

// Snapshot implements container.Backend.
func (b *Backend) Snapshot(ctx context.Context, h container.Handle) (container.SnapshotRef, error) {
	box, err := b.box(h)
	if err != nil {
		return "", err
	}
	return box.snapshot(ctx)
}

// Destroy implements container.Backend.
func (b *Backend) Destroy(ctx context.Context, h container.Handle) error {
	b.mu.Lock()
	box := b.boxes[h.ID]
	delete(b.boxes, h.ID)
	b.mu.Unlock()
	if box == nil {
		return unknownHandle(h)
	}
	// The handle is spent, so a removal given up halfway could not be tried again.
	if err := box.Destroy(context.WithoutCancel(ctx)); err != nil {
		return fmt.Errorf("destroy sandbox %q: %w", h.Name, err)
	}
	return nil
}

// Close destroys the sandboxes that are still alive. It may be called more than once.
func (b *Backend) Close() error {
	b.mu.Lock()
	boxes := b.boxes
	b.boxes = map[string]*Box{}
	b.mu.Unlock()
	var errs []error
	for _, box := range boxes {
		errs = append(errs, box.Destroy(context.Background()))
	}
	return errors.Join(errs...)
}
