package image

import (
	"cmp"
	"context"
	"encoding/json"
	"io"
	"slices"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/klauspost/compress/gzip"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/state"
)

// Layer describes a gzip layer to add to an image.
type Layer struct {
	Digest, DiffID digest.Digest
	Size           int64
}

func hashOf(d digest.Digest) v1.Hash {
	return v1.Hash{Algorithm: d.Algorithm().String(), Hex: d.Encoded()}
}

// Digest returns the digest of the image's own manifest.
func (img *Image) Digest() digest.Digest { return digest.FromBytes(img.documents[0]) }

// ManifestSize returns the length of that manifest.
func (img *Image) ManifestSize() int64 { return int64(len(img.documents[0])) }

// Empty returns an image with no layers.
func Empty(arch string) *Image {
	return &Image{Config: v1.ConfigFile{OS: "linux", Architecture: arch, RootFS: v1.RootFS{Type: "layers"}}}
}

// PutLayer compresses and stores the archive that write writes.
func PutLayer(ctx context.Context, blobs state.Blobs, write func(io.Writer) error) (layer Layer, err error) {
	plain, size := digest.SHA256.Digester(), counter(0)
	err = ctxio.Pipe(func(w io.Writer) error {
		compressed, _ := gzip.NewWriterLevel(io.MultiWriter(w, &size), gzip.BestSpeed) // a valid level
		if err := write(io.MultiWriter(compressed, plain.Hash())); err != nil {
			return err
		}
		return compressed.Close()
	}, func(r io.Reader) (err error) {
		layer.Digest, err = blobs.Put(ctx, r)
		return err
	})
	layer.DiffID, layer.Size = plain.Digest(), int64(size)
	return layer, err
}

// Extended returns an OCI image with more layers, each noted as history, and with another config.
func (img *Image) Extended(config v1.Config, layers []Layer, history v1.History) (*Image, error) {
	file := img.Config.DeepCopy()
	file.Config, file.Created, file.Author = config, history.Created, cmp.Or(history.Author, file.Author)
	descriptors := slices.Clone(img.Manifest.Layers)
	for i, d := range descriptors {
		// Registries refuse a manifest that mixes the two families of media types.
		if oci, ok := map[types.MediaType]types.MediaType{types.DockerLayer: types.OCILayer, types.DockerUncompressedLayer: types.OCIUncompressedLayer}[d.MediaType]; ok {
			descriptors[i].MediaType = oci
		}
	}
	if len(file.History) == 0 {
		file.History = make([]v1.History, len(descriptors))
	}
	for _, l := range layers {
		descriptors = append(descriptors, v1.Descriptor{MediaType: types.OCILayer, Digest: hashOf(l.Digest), Size: l.Size})
		file.RootFS.DiffIDs, file.History = append(file.RootFS.DiffIDs, hashOf(l.DiffID)), append(file.History, history)
	}
	raw, err := json.Marshal(file)
	if err != nil {
		return nil, err
	}
	return compose(raw, descriptors, AnyArch)
}

// compose makes the manifest for a config and its layers.
func compose(config []byte, layers []v1.Descriptor, arch string) (*Image, error) {
	img := &Image{RawConfig: config, Manifest: v1.Manifest{
		SchemaVersion: 2, MediaType: types.OCIManifestSchema1, Layers: layers,
		Config: v1.Descriptor{MediaType: types.OCIConfigJSON, Size: int64(len(config)), Digest: hashOf(digest.FromBytes(config))},
	}}
	if err := img.parseConfig(arch); err != nil {
		return nil, err
	}
	manifest, err := json.Marshal(img.Manifest)
	img.documents = [][]byte{manifest}
	return img, err
}
