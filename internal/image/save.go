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

// Save writes an image as an archive that is both an OCI layout and what "docker load" takes.
func Save(ctx context.Context, blobs state.Blobs, img *Image, tag reference.NamedTagged, w io.Writer) error {
	tw := tar.NewWriter(w)
	layers, written := slices.Clone(img.Manifest.Layers), map[v1.Hash]v1.Descriptor{}
	entry := tarball.Descriptor{Config: blobName(img.Manifest.Config.Digest), RepoTags: []string{reference.FamiliarString(tag)}}
	for i, layer := range layers {
		var err error
		if _, done := written[layer.Digest]; !done {
			if written[layer.Digest], err = saveLayer(ctx, blobs, layer, tw); err != nil {
				return err
			}
		}
		layers[i] = written[layer.Digest]
		entry.Layers = append(entry.Layers, blobName(layers[i].Digest))
	}
	if slices.ContainsFunc(img.Manifest.Layers, isZstd) {
		var err error
		if img, err = compose(img.RawConfig, layers, AnyArch); err != nil {
			return err
		}
	}
	manifest := v1.Descriptor{
		MediaType: cmp.Or(img.Manifest.MediaType, types.OCIManifestSchema1), Digest: hashOf(img.Digest()), Size: int64(len(img.documents[0])),
		Annotations: map[string]string{"io.containerd.image.name": tag.String(), "org.opencontainers.image.ref.name": tag.Tag()},
	}
	index, err := json.Marshal(v1.IndexManifest{SchemaVersion: 2, MediaType: types.OCIImageIndex, Manifests: []v1.Descriptor{manifest}})
	if err != nil {
		return err
	}
	forDocker, err := json.Marshal(tarball.Manifest{entry})
	if err != nil {
		return err
	}
	for _, f := range []struct {
		name string
		data []byte
	}{
		{entry.Config, img.RawConfig}, {blobName(manifest.Digest), img.documents[0]},
		{"oci-layout", []byte(`{"imageLayoutVersion":"1.0.0"}`)}, {"index.json", index}, {"manifest.json", forDocker},
	} {
		if err := writeMember(tw, f.name, int64(len(f.data)), bytes.NewReader(f.data)); err != nil {
			return err
		}
	}
	return tw.Close()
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
