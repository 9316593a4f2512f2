package dockerbox

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	cerrdefs "github.com/containerd/errdefs"
	"github.com/distribution/reference"
	"github.com/docker/docker/client"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/dockerio"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/image"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/state"
)

// Image is an image that the daemon has.
type Image struct {
	// Ref is its pinned reference, and ID is the daemon's name for it.
	Ref, ID string
	Config  v1.Config
}

// Resolve finds an image in the daemon. It loads one that is in files or in
// blobs, and goes to a registry only if pull is set.
func (d *Daemon) Resolve(ctx context.Context, blobs state.Blobs, ref string, pull bool, progress image.Progress) (*Image, error) {
	if ref == imageref.Host {
		return nil, fault.Newf(container.ErrInvalid, "the image host exists only on the local backend; use that backend, or another image such as debian:stable-slim")
	}
	arch, err := d.Arch(ctx)
	if err != nil {
		return nil, err
	}
	manifest, stored := imageref.ParseStored(ref)
	switch {
	case imageref.IsPath(ref):
		if manifest, err = image.Import(ctx, blobs, ref, arch); err != nil {
			return nil, err
		}
		return d.resolveStored(ctx, blobs, manifest, arch)
	case stored:
		return d.resolveStored(ctx, blobs, manifest, arch)
	case imageref.IsDockerID(ref):
		img, _, err := d.inspect(ctx, ref)
		return img, err
	}
	named, err := imageref.ParseRegistry(ref)
	if err != nil {
		return nil, fault.Newf(container.ErrInvalid, "%w", err)
	}
	img, repoDigests, err := d.inspect(ctx, named.String())
	if errors.Is(err, container.ErrImageNotFound) && pull {
		if err := d.pull(ctx, named, progress); err != nil {
			return nil, fmt.Errorf("pull %s: %w", ref, err)
		}
		img, repoDigests, err = d.inspect(ctx, named.String())
	}
	if err != nil {
		return nil, err
	}
	// An image that was built here has no digest in any registry, and stays pinned by its ID.
	for _, candidate := range append([]string{ref}, repoDigests...) {
		parsed, err := imageref.ParseRegistry(candidate)
		if digested, ok := parsed.(reference.Digested); err == nil && ok && parsed.Name() == named.Name() {
			img.Ref = imageref.Pin(named, digested.Digest())
			break
		}
	}
	return img, nil
}

// Save writes an image as "docker save" does.
func (d *Daemon) Save(ctx context.Context, blobs state.Blobs, ref string, w io.Writer) error {
	img, err := d.Resolve(ctx, blobs, ref, false, nil)
	if err != nil {
		return err
	}
	archive, err := d.Client.ImageSave(ctx, []string{img.ID})
	if err == nil {
		defer archive.Close()
		_, err = io.Copy(w, archive)
	}
	return d.Classify("save the image "+ref, err)
}

func (d *Daemon) inspect(ctx context.Context, ref string) (_ *Image, repoDigests []string, err error) {
	found, err := d.Client.ImageInspect(ctx, ref)
	if cerrdefs.IsNotFound(err) {
		return nil, nil, fault.Newf(container.ErrImageNotFound, "the Docker daemon has no image %s; pull or build it first", ref)
	}
	if err != nil {
		return nil, nil, d.Classify("inspect "+ref, err)
	}
	img := &Image{Ref: found.ID, ID: found.ID}
	config, err := json.Marshal(found.Config) // the two types describe the same JSON
	if err == nil {
		err = json.Unmarshal(config, &img.Config)
	}
	return img, found.RepoDigests, err
}

func (d *Daemon) resolveStored(ctx context.Context, blobs state.Blobs, manifest digest.Digest, arch string) (*Image, error) {
	tag := imageref.Loaded(manifest)
	img, _, err := d.inspect(ctx, tag)
	if errors.Is(err, container.ErrImageNotFound) {
		if err := d.load(ctx, blobs, manifest, arch, tag); err != nil {
			return nil, err
		}
		img, _, err = d.inspect(ctx, tag)
	}
	if err != nil {
		return nil, err
	}
	img.Ref = imageref.Stored(manifest)
	return img, nil
}

func (d *Daemon) load(ctx context.Context, blobs state.Blobs, manifest digest.Digest, arch, tag string) error {
	err := dockerio.Load(ctx, d.Client, blobs, manifest, arch, tag)
	if errors.Is(err, state.ErrNotFound) {
		return fault.Newf(container.ErrImageNotFound, "the image %s is not in the store: %w", imageref.Stored(manifest), err)
	}
	return d.Classify("load the image into Docker", err)
}

func (d *Daemon) pull(ctx context.Context, ref reference.Named, progress image.Progress) error {
	auth, err := dockerio.OwnCredentials(ctx, ref)
	if err != nil {
		return err
	}
	switch err = dockerio.Pull(ctx, d.Client, ref, auth, progress); {
	case err == nil || ctx.Err() != nil || client.IsErrConnectionFailed(err):
		return d.Classify("pull", err)
	case cerrdefs.IsNotFound(err), cerrdefs.IsUnauthorized(err), cerrdefs.IsPermissionDenied(err),
		strings.Contains(err.Error(), "unauthorized"), strings.Contains(err.Error(), "no basic auth"):
		return fault.Newf(container.ErrImageNotFound, "check the name and the tag, and if the image is private, run docker login (%w)", err)
	}
	return fault.Newf(container.ErrUnavailable, "Docker cannot get it from the registry: %w", err)
}
