package daemon

import (
	"slices"

	"github.com/distribution/reference"
	"github.com/docker/docker/api/types/events"
	dockerimage "github.com/docker/docker/api/types/image"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/internal/catalog"
)

// userOf returns a container of an image, one that is running if there is any. The caller holds mu.
func (d *Daemon) userOf(id digest.Digest) (user *box) {
	for _, c := range d.boxes {
		if c.ImageID == id && (user == nil || c.active()) {
			user = c
		}
	}
	return user
}

// namesToDrop returns those that go if img is removed by name. A repository's digests go with its last tag.
func namesToDrop(img *storedImage, name string) []string {
	named, err := reference.ParseNormalizedNamed(name)
	if err != nil || !img.has(name) {
		return slices.Concat(img.Tags, img.Digests)
	}
	names := []string{name}
	if slices.Contains(img.Tags, name) && !slices.ContainsFunc(img.Tags, func(tag string) bool { return tag != name && catalog.InRepository(tag, named) }) {
		names = append(names, slices.DeleteFunc(slices.Clone(img.Digests), func(ref string) bool { return !catalog.InRepository(ref, named) })...)
	}
	return names
}

// RemoveImage takes a name away, and the image too if that was its last or ref is its ID. Its blobs are left for gc.
func (d *Daemon) RemoveImage(ref string, force bool) (report []dockerimage.DeleteResponse, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	img, err := d.lookupImage(ref)
	if err != nil {
		return nil, err
	}
	name, _ := familiar(ref) // an ID is no name
	names, byName, user, id := namesToDrop(img, name), img.has(name), d.userOf(img.ID), short(img.ID.Encoded())
	last := len(names) == len(img.Tags)+len(img.Digests)
	switch {
	case byName && last && user != nil && !force:
		return nil, conflict("conflict: unable to remove repository reference %q (must force) - container %s is using its referenced image %s", ref, short(user.ID), id)
	case !byName && user != nil && user.active():
		return nil, conflict("conflict: unable to delete %s (cannot be forced) - image is being used by running container %s", id, short(user.ID))
	case !byName && user != nil && !force:
		return nil, conflict("conflict: unable to delete %s (must be forced) - image is being used by stopped container %s", id, short(user.ID))
	case !byName && len(img.Tags) > 1 && !force:
		return nil, conflict("conflict: unable to delete %s (must be forced) - image is referenced in multiple repositories", id)
	}
	deleted := last && (user == nil || !user.active())
	err = d.editImages(func(images []*storedImage) []*storedImage {
		return slices.DeleteFunc(images, func(own *storedImage) bool {
			if own.ID != img.ID {
				return false
			}
			for _, name := range names {
				own.unname(name)
			}
			own.Removed = deleted
			return deleted && user == nil
		})
	})
	if err != nil {
		return nil, err
	}
	for _, name := range names {
		report = append(report, dockerimage.DeleteResponse{Untagged: name})
		d.emitImage(events.ActionUnTag, img.ID.String(), name)
	}
	if deleted {
		report = append(report, dockerimage.DeleteResponse{Deleted: img.ID.String()})
		d.emitImage(events.ActionDelete, img.ID.String(), img.ID.String())
	}
	return report, nil
}

// forgetRemovedImage drops one that was kept for containers, if it has none left. The caller holds mu.
func (d *Daemon) forgetRemovedImage(id digest.Digest) error {
	if img := d.imageByID(id); img == nil || !img.Removed || d.userOf(id) != nil {
		return nil
	}
	return d.editImages(func(images []*storedImage) []*storedImage {
		return slices.DeleteFunc(images, func(img *storedImage) bool { return img.ID == id })
	})
}
