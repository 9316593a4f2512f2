package image

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/distribution/reference"
	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/partial"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/types"

	"github.com/belay-run/belay/state"
)

// Push sends an image to a registry. Layers that it has already are not sent again.
func Push(ctx context.Context, blobs state.Blobs, img *Image, to reference.Named, keys authn.Keychain) error {
	target, err := name.ParseReference(to.String())
	if err != nil {
		return bad("%w", err)
	}
	source, err := partial.CompressedToImage(pushed{img, func(d v1.Hash) (io.ReadCloser, error) { return blobs.Open(ctx, DigestOf(d)) }})
	if err != nil {
		return err
	}
	options, closeIdle := remoteOptions(keys)
	defer closeIdle()
	err = retry(ctx, func() error {
		err := remote.Write(target, source, append(options, remote.WithContext(ctx))...)
		if err == nil || errors.Is(err, state.ErrDamaged) || errors.Is(err, state.ErrNotFound) {
			return err
		}
		return classify(err)
	})
	if err != nil {
		return fmt.Errorf("push %s: %w", reference.FamiliarString(to), err)
	}
	return nil
}

// pushed is an Image as package remote wants it.
type pushed struct {
	*Image
	open func(v1.Hash) (io.ReadCloser, error)
}

func (p pushed) RawConfigFile() ([]byte, error)      { return p.RawConfig, nil }
func (p pushed) RawManifest() ([]byte, error)        { return p.documents[0], nil }
func (p pushed) MediaType() (types.MediaType, error) { return p.Manifest.MediaType, nil }

func (p pushed) LayerByDigest(d v1.Hash) (partial.CompressedLayer, error) {
	for _, layer := range p.Manifest.Layers {
		if layer.Digest == d {
			return pushedLayer{layer, p.open}, nil
		}
	}
	return nil, fmt.Errorf("the image has no layer %s", d)
}

type pushedLayer struct {
	descriptor v1.Descriptor
	open       func(v1.Hash) (io.ReadCloser, error)
}

func (l pushedLayer) Digest() (v1.Hash, error)            { return l.descriptor.Digest, nil }
func (l pushedLayer) Size() (int64, error)                { return l.descriptor.Size, nil }
func (l pushedLayer) MediaType() (types.MediaType, error) { return l.descriptor.MediaType, nil }
func (l pushedLayer) Compressed() (io.ReadCloser, error)  { return l.open(l.descriptor.Digest) }
