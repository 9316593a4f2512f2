package local

import (
	"context"
	"errors"
	"fmt"
	"runtime"

	"github.com/distribution/reference"
	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/catalog"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/image"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/state"
)

// base is what an image gives a sandbox's file system.
type base struct {
	layers []host.Layer
	// binds are host paths, mounted read-only at the same place.
	binds []string
}

func (b *Backend) resolve(ctx context.Context, ref string, pull bool, progress func(done, total int64)) (*sandbox.Image, error) {
	if ref == imageref.Host {
		return b.bootable(&sandbox.Image{Ref: ref}, hostBase()), nil
	}
	pinned, d, err := b.pin(ctx, ref, pull, progress)
	if err != nil {
		return nil, err
	}
	img, err := image.Load(ctx, b.blobs, d, runtime.GOARCH)
	if errors.Is(err, state.ErrNotFound) {
		return nil, fault.Newf(container.ErrImageNotFound, "the image %s is not in the store: %w", ref, err)
	}
	if err != nil {
		return nil, fmt.Errorf("image %s: %w", ref, err)
	}
	files := base{layers: host.ImageLayers(b.blobs, img.Manifest.Layers)}
	return b.bootable(&sandbox.Image{Ref: pinned, Config: img.Config.Config}, files), nil
}

func (b *Backend) bootable(img *sandbox.Image, files base) *sandbox.Image {
	img.Boot = func(ctx context.Context, plan sandbox.Plan) (sandbox.Machine, error) {
		if !plan.TrustsProxy {
			return b.boot(ctx, &plan, files)
		}
		writable, err := files.withOwnCertificates()
		if err != nil {
			return nil, err
		}
		return b.boot(ctx, &plan, writable)
	}
	return img
}

// pin returns ref's pinned form, and the digest of its manifest in the blob store.
func (b *Backend) pin(ctx context.Context, ref string, pull bool, progress image.Progress) (string, digest.Digest, error) {
	if d, ok := imageref.ParseStored(ref); ok {
		return ref, d, nil
	}
	if imageref.IsPath(ref) {
		d, err := image.Import(ctx, b.blobs, ref, runtime.GOARCH)
		return imageref.Stored(d), d, err
	}
	if imageref.IsDockerID(ref) {
		return "", "", fault.Newf(container.ErrImageNotFound,
			"the image %s is known only to a Docker daemon; use the Docker backend, or an image from a registry or a file", ref)
	}
	named, err := imageref.ParseRegistry(ref)
	if err != nil {
		return "", "", fault.Newf(container.ErrInvalid, "%w", err)
	}
	if d, ok := catalog.Homemade(b.dir, named); ok {
		return imageref.Stored(d), d, nil
	}
	d, err := b.pinRemote(ctx, named, pull, progress)
	return imageref.Pin(named, d), d, err
}

func (b *Backend) pinRemote(ctx context.Context, ref reference.Named, pull bool, progress image.Progress) (digest.Digest, error) {
	known := catalog.LastPull(b.dir, ref)
	_, isPinned := ref.(reference.Digested)
	_, loadErr := image.Load(ctx, b.blobs, known, runtime.GOARCH)
	switch present := loadErr == nil; {
	case present && (isPinned || !pull):
		return known, nil
	case !pull:
		return "", fault.Newf(container.ErrImageNotFound, "the image %s has not been pulled; call PrepareImage, or set PullIfAbsent", reference.FamiliarString(ref))
	}

	d, err := image.Pull(ctx, b.blobs, ref, runtime.GOARCH, authn.DefaultKeychain, progress)
	if errors.Is(err, container.ErrUnavailable) && loadErr == nil {
		b.warn(fmt.Sprintf("cannot reach the registry of %s; using the copy that was pulled last", reference.FamiliarString(ref)))
		return known, nil
	}
	if err != nil {
		return "", err
	}
	return d, catalog.NotePull(b.dir, ref, d)
}
