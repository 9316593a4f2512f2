package image

import (
	"archive/tar"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"io"
	"slices"

	"github.com/distribution/reference"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"github.com/google/go-containerregistry/pkg/v1/types"

	"github.com/belay-run/belay/state"
)

func blobName(h v1.Hash) string { return "blobs/" + h.Algorithm + "/" + h.Hex }

// Tagged is an image with the names that it is to have in an archive.
type Tagged struct {
	*Image
	Tags []reference.NamedTagged
}

// Save writes images as an archive that is both an OCI layout and what "docker load" takes.
func Save(ctx context.Context, blobs state.Blobs, w io.Writer, images ...Tagged) error {
	s := &saver{blobs: blobs, tw: tar.NewWriter(w), written: map[v1.Hash]v1.Descriptor{}, index: v1.IndexManifest{SchemaVersion: 2, MediaType: types.OCIImageIndex}}
	for _, img := range images {
		if err := s.add(ctx, img.Image, img.Tags); err != nil {
			return err
		}
	}
	index, err := json.Marshal(s.index)
	if err != nil {
		return err
	}
	forDocker, err := json.Marshal(s.forDocker)
	if err != nil {
		return err
	}
	if err := s.put("oci-layout", []byte(`{"imageLayoutVersion":"1.0.0"}`)); err != nil {
		return err
	}
	if err := s.put("index.json", index); err != nil {
		return err
	}
	if err := s.put("manifest.json", forDocker); err != nil {
		return err
	}
	return s.tw.Close()
}

type saver struct {
	blobs state.Blobs
	tw    *tar.Writer
	// written has each layer as it is in the archive.
	written   map[v1.Hash]v1.Descriptor
	index     v1.IndexManifest
	forDocker tarball.Manifest
}

func (s *saver) put(name string, data []byte) error {
	return writeMember(s.tw, name, int64(len(data)), bytes.NewReader(data))
}

func (s *saver) add(ctx context.Context, img *Image, tags []reference.NamedTagged) (err error) {
	layers, entry := slices.Clone(img.Manifest.Layers), tarball.Descriptor{Config: blobName(img.Manifest.Config.Digest)}
	for i, layer := range layers {
		if _, done := s.written[layer.Digest]; !done {
			if s.written[layer.Digest], err = saveLayer(ctx, s.blobs, layer, s.tw); err != nil {
				return err
			}
		}
		layers[i] = s.written[layer.Digest]
		entry.Layers = append(entry.Layers, blobName(layers[i].Digest))
	}
	if slices.ContainsFunc(img.Manifest.Layers, isZstd) {
		if img, err = compose(img.RawConfig, layers, AnyArch); err != nil {
			return err
		}
	}
	manifest := v1.Descriptor{MediaType: cmp.Or(img.Manifest.MediaType, types.OCIManifestSchema1), Digest: hashOf(img.Digest()), Size: img.ManifestSize()}
	if len(tags) == 0 {
		s.index.Manifests = append(s.index.Manifests, manifest)
	}
	for _, tag := range tags {
		manifest.Annotations = map[string]string{nameAnnotation: tag.String(), "org.opencontainers.image.ref.name": tag.Tag()}
		s.index.Manifests, entry.RepoTags = append(s.index.Manifests, manifest), append(entry.RepoTags, reference.FamiliarString(tag))
	}
	s.forDocker = append(s.forDocker, entry)
	if err := s.put(entry.Config, img.RawConfig); err != nil {
		return err
	}
	return s.put(blobName(manifest.Digest), img.documents[0])
}

func writeMember(tw *tar.Writer, name string, size int64, r io.Reader) error {
	err := tw.WriteHeader(&tar.Header{Name: name, Mode: 0o644, Size: size})
	if err == nil {
		_, err = io.Copy(tw, r)
	}
	return err
}

func isZstd(layer v1.Descriptor) bool { return layer.MediaType == types.OCILayerZStd }

// saveLayer describes the layer as it wrote it. Docker before version 23 cannot read zstd, so that is undone.
func saveLayer(ctx context.Context, blobs state.Blobs, layer v1.Descriptor, tw *tar.Writer) (v1.Descriptor, error) {
	saved := layer
	write := func(r io.Reader) error { return writeMember(tw, blobName(saved.Digest), saved.Size, r) }
	if isZstd(layer) {
		saved.MediaType = types.OCIUncompressedLayer
		err := readLayer(ctx, blobs, layer, func(r io.Reader) (err error) {
			saved.Digest, saved.Size, err = v1.SHA256(r)
			return err
		})
		if err == nil {
			err = readLayer(ctx, blobs, layer, write)
		}
		return saved, err
	}
	r, err := blobs.Open(ctx, DigestOf(layer.Digest))
	if err != nil {
		return saved, err
	}
	defer r.Close()
	return saved, write(r)
}
