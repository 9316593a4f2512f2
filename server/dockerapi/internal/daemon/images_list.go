package daemon

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/distribution/reference"
	"github.com/docker/docker/api/types/filters"
	dockerimage "github.com/docker/docker/api/types/image"
	"github.com/docker/docker/api/types/storage"
	dockerspec "github.com/moby/docker-image-spec/specs-go/v1"

	"github.com/belay-run/belay/internal/image"
)

// sizeOf counts the layers as they are stored.
func sizeOf(img *image.Image) (size int64) {
	for _, layer := range img.Manifest.Layers {
		size += layer.Size
	}
	return size
}

// known is what there is to show, even of a damaged image.
func (img *storedImage) known() *image.Image { return cmp.Or(img.content, new(image.Image)) }

func (img *storedImage) created() time.Time { return img.known().Config.Created.Time }

// Images lists images, newest first. With a filter on references, each has only the names that match.
func (d *Daemon) Images(args filters.Args) ([]dockerimage.Summary, error) {
	patterns := args.Get("reference")
	matching := func(names []string) []string {
		return slices.DeleteFunc(append([]string{}, names...), func(name string) bool {
			named, _ := reference.ParseNormalizedNamed(name)
			return len(patterns) > 0 && !slices.ContainsFunc(patterns, func(p string) bool { ok, _ := reference.FamiliarMatch(p, named); return ok })
		})
	}
	relative := func(order int) filter[*storedImage] {
		return func(ref string) (func(*storedImage) bool, error) {
			other, err := d.lookupImage(ref)
			return func(img *storedImage) bool { return img.created().Compare(other.created()) == order }, err
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	matches, err := compile(args, func(img *storedImage) map[string]string { return img.known().Config.Config.Labels }, map[string]filter[*storedImage]{
		"reference": where(func(img *storedImage, _ string) bool { return len(matching(img.Tags))+len(matching(img.Digests)) > 0 }),
		"dangling":  flag("dangling", func(img *storedImage) bool { return len(img.Tags) == 0 }),
		"before":    relative(-1), "since": relative(+1),
	})
	if err != nil {
		return nil, err
	}
	images, list := d.visibleImages(), []dockerimage.Summary{}
	slices.SortStableFunc(images, func(a, b *storedImage) int { return b.created().Compare(a.created()) })
	for _, img := range images {
		if matches(img) {
			list = append(list, dockerimage.Summary{
				ID: img.ID.String(), RepoTags: matching(img.Tags), RepoDigests: matching(img.Digests), Created: img.created().Unix(),
				Labels: img.known().Config.Config.Labels, Size: sizeOf(img.known()), SharedSize: -1, Containers: -1,
			})
		}
	}
	return list, nil
}

// InspectImage describes an image.
func (d *Daemon) InspectImage(ctx context.Context, ref string) (*dockerimage.InspectResponse, error) {
	img, err := d.image(ctx, ref)
	if err != nil {
		return nil, err
	}
	file := &img.Config
	found := &dockerimage.InspectResponse{
		ID: img.ID.String(), RepoTags: append([]string{}, img.entry.Tags...), RepoDigests: append([]string{}, img.entry.Digests...),
		Created: timestamp(file.Created.Time), Author: file.Author, Architecture: file.Architecture, Variant: file.Variant, Os: file.OS, Size: sizeOf(img.Image),
		Config: new(dockerspec.DockerOCIImageConfig), GraphDriver: storage.DriverData{Name: RuntimeName},
		RootFS: dockerimage.RootFS{Type: file.RootFS.Type}, Metadata: dockerimage.Metadata{LastTagTime: img.entry.Tagged},
	}
	for _, layer := range file.RootFS.DiffIDs {
		found.RootFS.Layers = append(found.RootFS.Layers, layer.String())
	}
	if n := len(file.History); n > 0 {
		found.Comment = file.History[n-1].Comment
	}
	return found, convert(&file.Config, found.Config)
}
