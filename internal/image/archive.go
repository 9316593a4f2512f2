package image

import (
	"context"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/state"
)

// nameAnnotation holds an image's whole name in an OCI layout.
const nameAnnotation = "io.containerd.image.name"

// Archived is an image that ImportAll stored, with the tags that its archive gives it, unchecked.
type Archived struct {
	Manifest digest.Digest
	Tags     []string
}

// ImportAll stores each image of an archive that "docker save" wrote, or of an OCI layout in one.
func ImportAll(ctx context.Context, blobs state.Blobs, file string) (all []Archived, err error) {
	im := &importer{blobs: blobs, file: file}
	var saved tarball.Manifest
	if _, err := im.readJSON("manifest.json", &saved); err != nil {
		return nil, err
	}
	for _, entry := range saved {
		d, err := im.dockerSave(ctx, tarball.Manifest{entry})
		if err != nil {
			return nil, err
		}
		all = append(all, Archived{d, entry.RepoTags})
	}
	if len(all) > 0 {
		return all, nil
	}
	var index v1.IndexManifest
	if _, err := im.readJSON("index.json", &index); err != nil {
		return nil, err
	} else if len(index.Manifests) == 0 {
		return nil, bad("the archive has no manifest.json and no index.json; if it is a root filesystem, import it")
	}
	for _, entry := range index.Manifests {
		entry.Platform = nil
		d, err := im.layout(ctx, &v1.IndexManifest{Manifests: []v1.Descriptor{entry}})
		if err != nil {
			return nil, err
		}
		if all = append(all, Archived{Manifest: d}); entry.Annotations[nameAnnotation] != "" {
			all[len(all)-1].Tags = []string{entry.Annotations[nameAnnotation]}
		}
	}
	return all, nil
}
