package cli

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/rs/zerolog"

	"github.com/belay-run/belay/backends/compose"
	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/server/dockerapi"
	"github.com/belay-run/belay/state"
	"github.com/belay-run/belay/state/snapshot"
)

// withLabs is the local backend. For labs, it starts belay's own Docker API in this process.
type withLabs struct {
	*local.Backend
	backends backends
	request  engine.BackendRequest

	mu   sync.Mutex
	labs *compose.Backend
	// opened is closed last first.
	opened closers
	// isLab has the IDs of handles.
	isLab sync.Map
}

type closers []io.Closer

func (all closers) Close() (err error) {
	for _, c := range slices.Backward(all) {
		err = errors.Join(err, c.Close())
	}
	return err
}

func (w *withLabs) openLabs(ctx context.Context) (_ *compose.Backend, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.labs != nil {
		return w.labs, nil
	}
	store, progress := w.backends.store, w.backends.progress
	runtime, err := local.OpenEphemeralRuntime(ctx, store, w.request.Label)
	if err != nil {
		return nil, err
	}
	w.opened = append(w.opened, runtime)
	warnings := zerolog.New(io.Discard).Hook(zerolog.HookFunc(func(_ *zerolog.Event, level zerolog.Level, message string) {
		if level == zerolog.WarnLevel {
			progress.warn(message)
		}
	}))
	server, err := dockerapi.New(ctx, dockerapi.Config{Runtime: runtime, Store: store, Log: warnings, Version: version()})
	if err != nil {
		return nil, err
	}
	w.opened = append(w.opened, server)
	cli, err := server.Client()
	if err != nil {
		return nil, err
	}
	if w.labs, err = w.backends.compose(cli, w.request); err == nil {
		w.opened = append(w.opened, cli, w.labs)
	}
	return w.labs, err
}

// pick returns the backend for labs, or the one for all else.
func (w *withLabs) pick(ctx context.Context, lab bool) (engine.Backend, error) {
	if lab {
		return w.openLabs(ctx)
	}
	return w.Backend, nil
}

func (w *withLabs) of(h container.Handle) engine.Backend {
	if _, lab := w.isLab.Load(h.ID); lab {
		return w.labs
	}
	return w.Backend
}

func (w *withLabs) start(ctx context.Context, lab bool, start func(engine.Backend) (container.Handle, error)) (h container.Handle, err error) {
	backend, err := w.pick(ctx, lab)
	if err != nil {
		return h, err
	}
	if h, err = start(backend); err == nil && lab {
		w.isLab.Store(h.ID, true)
	} else if lab && strings.Contains(err.Error(), " is damaged: ") { // the API carries only the text
		err = fault.Newf(state.ErrDamaged, "%v", err)
	}
	return h, err
}

func (w *withLabs) Create(ctx context.Context, spec container.ContainerSpec) (container.Handle, error) {
	_, lab := imageref.ParseLab(spec.Image)
	return w.start(ctx, lab || spec.Compose != nil, func(b engine.Backend) (container.Handle, error) { return b.Create(ctx, spec) })
}

func (w *withLabs) Restore(ctx context.Context, ref container.SnapshotRef, name string) (container.Handle, error) {
	m, err := snapshot.Load(ctx, w.backends.store.Blobs(), ref)
	if err != nil {
		return container.Handle{}, err
	}
	return w.start(ctx, m.Lab != nil, func(b engine.Backend) (container.Handle, error) { return b.Restore(ctx, ref, name) })
}

func (w *withLabs) PrepareImage(ctx context.Context, image string, progress func(done, total int64)) (string, error) {
	_, lab := imageref.ParseLab(image)
	// A lab's image that was given to belay serve is pinned by its ID.
	backend, err := w.pick(ctx, lab || imageref.IsDockerID(image) && w.request.Workflow.HasLab())
	if err != nil {
		return "", err
	}
	return backend.PrepareImage(ctx, image, progress)
}

func (w *withLabs) PrepareLab(ctx context.Context, project container.Compose, progress func(done, total int64)) (string, []string, error) {
	labs, err := w.openLabs(ctx)
	if err != nil {
		return "", nil, err
	}
	return labs.PrepareLab(ctx, project, progress)
}

func (w *withLabs) SaveImage(ctx context.Context, image string, archive io.Writer) error {
	labs, err := w.openLabs(ctx)
	if err != nil {
		return err
	}
	return labs.SaveImage(ctx, image, archive)
}

func (w *withLabs) Exec(ctx context.Context, h container.Handle, cmd container.Cmd) (<-chan container.IOChunk, <-chan container.ExecResult, error) {
	return w.of(h).Exec(ctx, h, cmd)
}

func (w *withLabs) CaptureFiles(ctx context.Context, h container.Handle, paths []string) ([]container.CapturedFile, error) {
	return w.of(h).CaptureFiles(ctx, h, paths)
}

func (w *withLabs) CopyTo(ctx context.Context, h container.Handle, files []container.InputFile) error {
	return w.of(h).CopyTo(ctx, h, files)
}

func (w *withLabs) CopyIn(ctx context.Context, h container.Handle, dir string, archive io.Reader) error {
	return w.of(h).CopyIn(ctx, h, dir, archive)
}

func (w *withLabs) CopyOut(ctx context.Context, h container.Handle, path string, archive io.Writer) error {
	return w.of(h).CopyOut(ctx, h, path, archive)
}

func (w *withLabs) Snapshot(ctx context.Context, h container.Handle) (container.SnapshotRef, error) {
	return w.of(h).Snapshot(ctx, h)
}

func (w *withLabs) SnapshotUpTo(ctx context.Context, h container.Handle, maxBytes int64) (container.SnapshotRef, error) {
	if _, lab := w.isLab.Load(h.ID); lab {
		return w.labs.SnapshotUpTo(ctx, h, maxBytes)
	}
	return w.Backend.SnapshotUpTo(ctx, h, maxBytes)
}

func (w *withLabs) Destroy(ctx context.Context, h container.Handle) error {
	return w.of(h).Destroy(ctx, h)
}

func (w *withLabs) Close() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	err := errors.Join(w.opened.Close(), w.Backend.Close())
	w.opened = nil
	return err
}
