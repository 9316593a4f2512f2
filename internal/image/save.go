package image

import (
	"archive/tar"
	"context"
	"encoding/json"
	"io"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/state"
)

// Save writes a stored image as an archive that "docker load" takes.
func Save(ctx context.Context, blobs state.Blobs, img *Image, tag string, w io.Writer) error {
	tw := tar.NewWriter(w)
	entry := tarball.Descriptor{Config: DigestOf(img.Manifest.Config.Digest).Encoded() + ".json", RepoTags: []string{tag}}
	written := map[digest.Digest]bool{}
	for _, layer := range img.Manifest.Layers {
		d := DigestOf(layer.Digest)
		entry.Layers = append(entry.Layers, d.Encoded())
		if written[d] {
			continue
		}
		written[d] = true
		if err := saveLayer(ctx, blobs, layer, tw); err != nil {
			return err
		}
	}
	manifest, err := json.Marshal(tarball.Manifest{entry})
	if err != nil {
		return err
	}
	for _, f := range []struct {
		name string
		data []byte
	}{{entry.Config, img.RawConfig}, {"manifest.json", manifest}} {
		if err := tw.WriteHeader(&tar.Header{Name: f.name, Mode: 0o644, Size: int64(len(f.data))}); err != nil {
			return err
		}
		if _, err := tw.Write(f.data); err != nil {
			return err
		}
	}
	return tw.Close()
}

func saveLayer(ctx context.Context, blobs state.Blobs, layer v1.Descriptor, tw *tar.Writer) error {
	write := func(r io.Reader) error {
		err := tw.WriteHeader(&tar.Header{Name: layer.Digest.Hex, Mode: 0o644, Size: layer.Size})
		if err == nil {
			_, err = io.Copy(tw, r)
		}
		return err
	}
	if layer.MediaType == types.OCILayerZStd { // which Docker before version 23 cannot read
		err := ReadLayer(ctx, blobs, layer, func(r io.Reader) (err error) {
			layer.Size, err = io.Copy(io.Discard, r)
			return err
		})
		if err != nil {
			return err
		}
		return ReadLayer(ctx, blobs, layer, write)
	}
	r, err := blobs.Open(ctx, DigestOf(layer.Digest))
	if err != nil {
		return err
	}
	defer r.Close()
	return write(r)
}
