package daemon

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"time"

	"github.com/distribution/reference"
	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/events"
	"github.com/docker/docker/pkg/jsonmessage"
	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/internal/image"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/internal/tarstream"
	"github.com/belay-run/belay/state"
)

// Load stores the images of an archive that "docker save" wrote.
func (d *Daemon) Load(ctx context.Context, archive io.Reader, report Report) error {
	file, err := d.spool(archive)
	if file != "" {
		defer os.Remove(file)
	}
	if err != nil {
		return err
	}
	return d.withBlobs(func(blobs state.Blobs) error {
		all, err := image.ImportAll(ctx, blobs, file)
		if err != nil {
			return err
		}
		names := make([][]reference.Named, len(all))
		for i, img := range all {
			for _, text := range img.Tags {
				tag, err := imageref.ParseTag(text)
				if err != nil {
					return invalid("%w", err)
				}
				names[i] = append(names[i], tag)
			}
		}
		for i, img := range all {
			id, err := d.addImage(ctx, blobs, img.Manifest, image.AnyArch, names[i]...)
			if err != nil {
				return err
			}
			if d.emitImage(events.ActionLoad, id.String(), id.String()); len(names[i]) == 0 {
				report(jsonmessage.JSONMessage{Stream: "Loaded image ID: " + id.String() + "\n"})
			}
			for _, name := range names[i] {
				report(jsonmessage.JSONMessage{Stream: "Loaded image: " + reference.FamiliarString(name) + "\n"})
			}
		}
		return nil
	})
}

// openArchive decompresses one, and refuses what does not even start as a tar archive does.
func openArchive(archive io.Reader) (io.ReadCloser, error) {
	plain, err := image.Decompress(io.NopCloser(archive))
	if err == nil {
		var start bytes.Buffer
		if _, err = tar.NewReader(io.TeeReader(plain, &start)).Next(); err == nil || errors.Is(err, io.EOF) {
			return struct {
				io.Reader
				io.Closer
			}{io.MultiReader(&start, plain), plain}, nil
		}
		_ = plain.Close()
	}
	return nil, invalid("it is not a tar archive, plain or compressed with gzip or zstd: %w", err)
}

// spool writes an archive to a file, decompressed, since its members are needed in another order.
func (d *Daemon) spool(archive io.Reader) (file string, err error) {
	plain, err := openArchive(archive)
	if err != nil {
		return "", err
	}
	defer plain.Close()
	dir, err := d.Store.TempDir()
	if err != nil {
		return "", err
	}
	f, err := os.CreateTemp(dir, "load-")
	if err != nil {
		return "", err
	}
	_, err = io.Copy(f, plain)
	return f.Name(), errors.Join(err, f.Close())
}

// Save writes images as one archive. A repository's name stands for all its tags.
func (d *Daemon) Save(ctx context.Context, refs []string, archive io.Writer) error {
	if len(refs) == 0 {
		return invalid("name at least one image")
	}
	var images []image.Tagged
	add := func(ref string, tags ...reference.NamedTagged) error {
		img, err := d.image(ctx, ref)
		if err != nil {
			return err
		}
		i := slices.IndexFunc(images, func(other image.Tagged) bool { return other.Image == img.Image })
		if i < 0 {
			i, images = len(images), append(images, image.Tagged{Image: img.Image})
		}
		images[i].Tags = append(images[i].Tags, tags...)
		return nil
	}
	for _, ref := range refs {
		var tags []reference.NamedTagged
		named, err := reference.ParseNormalizedNamed(ref)
		if err == nil {
			tags = d.tagsOf(named, reference.IsNameOnly(named))
		}
		if len(tags) == 0 {
			if err := add(ref); err != nil {
				return err
			}
		}
		for _, tag := range tags {
			if err := add(tag.String(), tag); err != nil {
				return err
			}
		}
	}
	return image.Save(ctx, d.Store.Blobs(), archive, images...)
}

// NewImage describes one that Import or Commit is to make.
type NewImage struct {
	// Repo may be empty, and may have the tag.
	Repo, Tag       string
	Author, Comment string
	// Changes are lines of a Dockerfile.
	Changes []string
}

// Import makes an image of a root filesystem, and returns its ID.
func (d *Daemon) Import(ctx context.Context, archive io.Reader, platform string, opts NewImage) (string, error) {
	arch, err := archOf(platform)
	if err != nil {
		return "", err
	}
	id, err := d.extend(ctx, image.Empty(arch), new(container.Config), opts, func(w io.Writer) error {
		plain, err := openArchive(archive)
		if err != nil {
			return err
		}
		defer plain.Close()
		return tarstream.Write(w, tarstream.Layer, tarstream.Read(plain, tarstream.Plain))
	})
	if err == nil {
		d.emitImage(events.ActionImport, id, id)
	}
	return id, err
}

// extend stores an image that is base with one more layer.
func (d *Daemon) extend(ctx context.Context, base *image.Image, config *container.Config, opts NewImage, write func(io.Writer) error) (id string, err error) {
	var stored v1.Config
	names, err := parseTag(opts.Repo, opts.Tag)
	if err != nil {
		return "", err
	}
	if err := applyChanges(config, opts.Changes); err != nil {
		return "", err
	}
	if err := convert(config, &stored); err != nil {
		return "", err
	}
	err = d.withBlobs(func(blobs state.Blobs) error {
		layer, err := image.PutLayer(ctx, blobs, write)
		if err != nil {
			return err
		}
		img, err := base.Extended(stored, []image.Layer{layer}, v1.History{Author: opts.Author, Comment: opts.Comment, Created: v1.Time{Time: time.Now().UTC()}})
		if err != nil {
			return err
		}
		manifest, err := img.Put(ctx, blobs)
		if err != nil {
			return err
		}
		added, err := d.addImage(ctx, blobs, manifest, image.AnyArch, names...)
		id = added.String()
		return err
	})
	return id, err
}
