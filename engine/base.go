package engine

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"

	"github.com/distribution/reference"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/image"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/internal/suggest"
	"github.com/belay-run/belay/state"
	"github.com/belay-run/belay/state/snapshot"
)

// rootfs is one container's files: an image, and layers on top.
type rootfs struct {
	image  string
	layers []snapshot.Layer
}

// rootfsOf returns the files of a sandbox, or of one service of a lab.
func rootfsOf(m *snapshot.Manifest, service string) (rootfs, error) {
	if m.Lab == nil {
		return rootfs{m.Image, m.Layers}, nil
	}
	c, ok := m.Lab.Containers[cmp.Or(service, m.Lab.Service)]
	if !ok {
		return rootfs{}, invalid("the lab has no service %q; %s", service, suggest.Hint(service, slices.Collect(maps.Keys(m.Lab.Containers))))
	}
	return rootfs{c.Image, c.Layers}, nil
}

// baseImage returns a pinned image from the blob store, getting it from the
// backend if it is not there. It returns nil for one that has no layers to read.
func (e *Engine) baseImage(ctx context.Context, run *Run, backendName, ref string) (img *image.Image, err error) {
	if ref == imageref.Host || run.attached.Simulated {
		return nil, nil
	}
	// Where an image that came from a daemon is to be found under another digest.
	alias := filepath.Join(e.Store.Dir(), "cache", "saved-v1", digest.FromString(ref).Encoded())
	load := func() (*image.Image, error) {
		d, stored := imageref.ParseStored(ref)
		if text, err := os.ReadFile(alias); err == nil {
			return image.Load(ctx, e.Store.Blobs(), digest.Digest(text), image.AnyArch)
		}
		if named, err := imageref.ParseRegistry(ref); err == nil && !stored {
			if digested, ok := named.(reference.Digested); ok {
				return image.Load(ctx, e.Store.Blobs(), digested.Digest(), runtime.GOARCH)
			}
		}
		return image.Load(ctx, e.Store.Blobs(), d, image.AnyArch)
	}
	if img, err = load(); !errors.Is(err, state.ErrNotFound) {
		return img, err
	}
	e.observe(Event{Kind: EventBusy, Run: run.ID, Message: "reading the image " + ref})
	err = e.withBackend(ctx, run, backendName, func(backend Backend) error {
		_, err := backend.PrepareImage(ctx, ref, nil)
		if saver, ok := backend.(container.ImageSaver); ok && err == nil {
			return e.importSaved(ctx, alias, func(w io.Writer) error { return saver.SaveImage(ctx, ref, w) })
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return load()
}

func (e *Engine) importSaved(ctx context.Context, alias string, save func(io.Writer) error) error {
	archive, err := e.tempFile()
	if err != nil {
		return err
	}
	defer os.Remove(archive.Name())
	if err := errors.Join(save(archive), archive.Close(), os.MkdirAll(filepath.Dir(alias), 0o700)); err != nil {
		return err
	}
	d, err := image.Import(ctx, e.Store.Blobs(), archive.Name(), image.AnyArch)
	if err != nil {
		return err
	}
	return os.WriteFile(alias, []byte(d), 0o600)
}

// tempFile makes a file in the store, which unlike /tmp is sure to be private and on a disk.
func (e *Engine) tempFile() (*os.File, error) {
	dir, err := e.Store.TempDir()
	if err != nil {
		return nil, err
	}
	return os.CreateTemp(dir, "scratch-")
}
