package daemon

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"time"

	cerrdefs "github.com/containerd/errdefs"
	"github.com/distribution/reference"
	"github.com/docker/docker/api/types/events"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/internal/catalog"
	"github.com/belay-run/belay/internal/image"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/state"
)

// storedImage is replaced, with all of Daemon.images, rather than changed.
type storedImage struct {
	catalog.Entry
	// content is nil if it could not be read, for the reason in err.
	content *image.Image
	err     error
}

// wholeImage is an image that could be read.
type wholeImage struct {
	*image.Image
	ID    digest.Digest
	entry catalog.Entry
}

func (d *Daemon) loadImages() error {
	if d.Simulated {
		return nil
	}
	entries, err := catalog.Read(d.Store.Dir())
	if err != nil {
		return err
	}
	return d.withBlobs(func(blobs state.Blobs) error {
		for _, e := range entries {
			img := &storedImage{Entry: e}
			img.content, img.err = image.Load(d.life, blobs, e.Manifest, image.AnyArch)
			d.images = append(d.images, img)
		}
		return nil
	})
}

// withBlobs keeps the blobs that fn stores from being collected until it returns, by when
// the catalog names them. An ephemeral daemon writes no catalog, so its blobs stay pinned.
func (d *Daemon) withBlobs(fn func(state.Blobs) error) error {
	if d.Ephemeral {
		return fn(d.Store.Blobs())
	}
	store, err := state.Open(d.Store.Dir())
	if err != nil {
		return err
	}
	defer store.Close()
	return fn(store.Blobs())
}

// editImages lets edit change a copy of the images, which then takes their place. The caller holds mu.
func (d *Daemon) editImages(edit func([]*storedImage) []*storedImage) error {
	var images []*storedImage
	for _, img := range d.images {
		own := *img
		own.Tags, own.Digests = slices.Clone(img.Tags), slices.Clone(img.Digests)
		images = append(images, &own)
	}
	if images = edit(images); !d.Ephemeral {
		entries := []catalog.Entry{}
		for _, img := range images {
			entries = append(entries, img.Entry)
		}
		if err := catalog.Write(d.Store.Dir(), entries); err != nil {
			return err
		}
	}
	d.images = images
	return nil
}

func (d *Daemon) visibleImages() []*storedImage {
	return slices.DeleteFunc(slices.Clone(d.images), func(img *storedImage) bool { return img.Removed })
}

func (d *Daemon) imageByID(id digest.Digest) *storedImage {
	if i := slices.IndexFunc(d.images, func(img *storedImage) bool { return img.ID == id }); i >= 0 {
		return d.images[i]
	}
	return nil
}

// familiar writes a reference as the catalog has it. One with a digest loses its tag.
func familiar(ref string) (string, error) {
	named, err := reference.ParseDockerRef(ref)
	if err != nil {
		return "", invalid("%w", err)
	}
	return reference.FamiliarString(named), nil
}

func (img *storedImage) has(name string) bool {
	return slices.Contains(img.Tags, name) || slices.Contains(img.Digests, name)
}

// lookupImage finds one by a tag, a digest, or the start of its ID. The caller holds mu.
func (d *Daemon) lookupImage(ref string) (*storedImage, error) {
	name, err := familiar(ref)
	byID := map[string]*storedImage{}
	for _, img := range d.visibleImages() {
		if byID[img.ID.Encoded()] = img; img.has(name) {
			return img, nil
		}
	}
	hex := strings.TrimPrefix(ref, "sha256:")
	switch found := withPrefix(byID, hex); {
	case len(found) == 1:
		return found[0], nil
	case len(found) > 1:
		return nil, invalid("multiple IDs found with provided prefix: %s", ref)
	case digest.SHA256.Validate(hex) == nil:
		return nil, notFound("No such image: %s", ref)
	case err != nil:
		return nil, err
	}
	return nil, notFound("No such image: %s", name)
}

// image finds one that can be used.
func (d *Daemon) image(ctx context.Context, ref string) (*wholeImage, error) {
	d.mu.Lock()
	img, err := d.lookupImage(ref)
	d.mu.Unlock()
	if cerrdefs.IsNotFound(err) && d.Ephemeral && d.adopt(ctx, ref) {
		return d.image(ctx, ref)
	}
	if err != nil {
		return nil, err
	} else if img.err != nil {
		return nil, fmt.Errorf("the image %s cannot be read: %v; see belay verify, and pull or load it again", ref, img.err)
	}
	return &wholeImage{img.content, img.ID, img.Entry}, nil
}

// adopt takes up an image whose reference has its digest, if that is in the store. It spares a lab copying its images.
func (d *Daemon) adopt(ctx context.Context, ref string) bool {
	named, err := reference.ParseDockerRef(ref)
	manifest, known := imageref.ParseLoaded(ref)
	if pinned, ok := named.(reference.Digested); ok {
		manifest, known = pinned.Digest(), true
	}
	if err == nil && known {
		_, err = d.addImage(ctx, d.Store.Blobs(), manifest, runtime.GOARCH, named)
	}
	return err == nil && known
}

// addImage enters a stored image under more names, which other images lose, and returns its ID.
func (d *Daemon) addImage(ctx context.Context, blobs state.Blobs, manifest digest.Digest, arch string, names ...reference.Named) (digest.Digest, error) {
	content, err := image.Load(ctx, blobs, manifest, arch)
	if err != nil {
		return "", err
	}
	id := image.DigestOf(content.Manifest.Config.Digest)
	d.mu.Lock()
	defer d.mu.Unlock()
	return id, d.editImages(func(images []*storedImage) []*storedImage {
		i := slices.IndexFunc(images, func(img *storedImage) bool { return img.ID == id })
		if i < 0 {
			i, images = len(images), append(images, &storedImage{Entry: catalog.Entry{ID: id}})
		}
		// The same image may come in other blobs, and containers need those that they were made from.
		if img := images[i]; img.content == nil {
			img.Manifest, img.content, img.err = content.Digest(), content, nil
		}
		images[i].Removed = false
		name(images, images[i], names)
		return images
	})
}

// name gives img names, and takes them from the other images.
func name(images []*storedImage, img *storedImage, names []reference.Named) {
	for _, named := range names {
		text := reference.FamiliarString(named)
		for _, other := range images {
			other.unname(text)
		}
		if _, digested := named.(reference.Digested); digested {
			img.Digests = append(img.Digests, text)
		} else {
			img.Tags, img.Tagged = append(img.Tags, text), time.Now().UTC()
		}
	}
	slices.Sort(img.Tags)
}

func (img *storedImage) unname(name string) {
	same := func(other string) bool { return other == name }
	img.Tags, img.Digests = slices.DeleteFunc(img.Tags, same), slices.DeleteFunc(img.Digests, same)
}

// parseTag joins a repository and a tag, which the first may already have. Without a repository it returns no name.
func parseTag(repo, tag string) ([]reference.Named, error) {
	if repo == "" {
		return nil, nil
	}
	named, err := reference.ParseNormalizedNamed(repo)
	if _, digested := named.(reference.Digested); digested {
		return nil, invalid("refusing to create a tag with a digest reference")
	}
	if err == nil && tag != "" {
		named, err = reference.WithTag(reference.TrimNamed(named), tag)
	}
	if err != nil {
		return nil, invalid("%w", err)
	}
	return []reference.Named{reference.TagNameOnly(named)}, nil
}

// Tag gives an image another name.
func (d *Daemon) Tag(ctx context.Context, ref, repo, tag string) error {
	names, err := parseTag(repo, tag)
	if err != nil {
		return err
	} else if len(names) == 0 {
		return invalid("repository name must have at least one component")
	}
	img, err := d.image(ctx, ref)
	if err != nil {
		return err
	}
	return d.withBlobs(func(blobs state.Blobs) error {
		if _, err = d.addImage(ctx, blobs, img.entry.Manifest, image.AnyArch, names...); err == nil {
			d.emitImage(events.ActionTag, img.ID.String(), reference.FamiliarString(names[0]))
		}
		return err
	})
}

func (d *Daemon) emitImage(action events.Action, id, name string) {
	d.events.publish(events.ImageEventType, action, id, nil, "name", name)
}
