// Package image keeps OCI images in the blob store, and brings them there from
// registries and files. An image's manifest is stored after all that it names.
package image

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/state"
)

// maxDocumentBytes bounds a manifest, an index or a config.
const maxDocumentBytes = 8 << 20

// AnyArch accepts an image for any architecture. From an index it takes this machine's.
const AnyArch = ""

// Image is an image for one platform.
type Image struct {
	Manifest  v1.Manifest
	Config    v1.ConfigFile
	RawConfig []byte

	// documents are the raw manifest and the indexes above it, innermost first.
	documents [][]byte
}

// DigestOf converts a descriptor's hash.
func DigestOf(h v1.Hash) digest.Digest { return digest.Digest(h.String()) }

// source yields an image's blobs, which it need not verify.
type source interface {
	manifest(ctx context.Context, d digest.Digest) (io.ReadCloser, error)
	blob(ctx context.Context, d digest.Digest) (io.ReadCloser, error)
}

// opener is a source that keeps manifests with its other blobs.
type opener func(ctx context.Context, d digest.Digest) (io.ReadCloser, error)

func (o opener) manifest(ctx context.Context, d digest.Digest) (io.ReadCloser, error) {
	return o(ctx, d)
}
func (o opener) blob(ctx context.Context, d digest.Digest) (io.ReadCloser, error) { return o(ctx, d) }

// Load returns the stored image whose manifest or index is d. It fails with
// state.ErrNotFound if any part of it is absent.
func Load(ctx context.Context, blobs state.Blobs, d digest.Digest, arch string) (*Image, error) {
	// Has is what keeps a blob from being collected.
	img, err := read(ctx, opener(func(ctx context.Context, d digest.Digest) (io.ReadCloser, error) {
		if _, err := blobs.Has(ctx, d); err != nil {
			return nil, err
		}
		return blobs.Open(ctx, d)
	}), d, arch)
	if err != nil {
		return nil, err
	}
	for _, layer := range img.Manifest.Layers {
		if ok, err := blobs.Has(ctx, DigestOf(layer.Digest)); err != nil {
			return nil, err
		} else if !ok {
			return nil, fault.Newf(state.ErrNotFound, "blob %s, a layer of image %s, is missing from the store", layer.Digest, d)
		}
	}
	return img, nil
}

func bad(format string, args ...any) error {
	return fault.Newf(container.ErrInvalid, format, args...)
}

// read follows d through indexes to the manifest for arch, and reads its config.
func read(ctx context.Context, src source, d digest.Digest, arch string) (*Image, error) {
	img := new(Image)
	for {
		raw, err := readDocument(ctx, src.manifest, d)
		if err != nil {
			return nil, err
		}
		img.documents = slices.Insert(img.documents, 0, raw)
		var index v1.IndexManifest
		if err := errors.Join(json.Unmarshal(raw, &index), json.Unmarshal(raw, &img.Manifest)); err != nil || len(img.documents) > 4 {
			return nil, bad("%s is not an image manifest", d)
		}
		if len(index.Manifests) == 0 {
			break
		}
		if d, err = choose(index.Manifests, arch); err != nil {
			return nil, err
		}
	}
	if img.Manifest.SchemaVersion != 2 || img.Manifest.Config.Digest.Hex == "" {
		return nil, bad("%s is not a manifest of the OCI or Docker v2 format", d)
	}
	var err error
	if img.RawConfig, err = readDocument(ctx, src.blob, DigestOf(img.Manifest.Config.Digest)); err != nil {
		return nil, err
	}
	return img, img.parseConfig(arch)
}

func (img *Image) parseConfig(arch string) error {
	c := &img.Config
	switch err := json.Unmarshal(img.RawConfig, c); {
	case err != nil:
		return bad("the image's config is malformed: %w", err)
	case c.OS != "linux" || arch != AnyArch && c.Architecture != arch:
		return bad("the image is for %s/%s, and this needs linux/%s", c.OS, c.Architecture, arch)
	case len(c.RootFS.DiffIDs) != len(img.Manifest.Layers):
		return bad("the image's config lists %d layers, and its manifest %d", len(c.RootFS.DiffIDs), len(img.Manifest.Layers))
	}
	return nil
}

func readDocument(ctx context.Context, open opener, d digest.Digest) ([]byte, error) {
	if d.Validate() != nil {
		return nil, bad("%q is not a digest", string(d))
	}
	r, err := open(ctx, d)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	raw, err := io.ReadAll(io.LimitReader(r, maxDocumentBytes))
	if err == nil && digest.FromBytes(raw) != d {
		err = bad("the image's blob %s does not match its digest, or is larger than %d bytes", d, maxDocumentBytes)
	}
	return raw, err
}

// choose picks an index's entry for arch, preferring the baseline variant.
func choose(entries []v1.Descriptor, arch string) (digest.Digest, error) {
	arch = cmp.Or(arch, runtime.GOARCH)
	var offered []string
	var fitting, unlabelled []v1.Descriptor
	for _, e := range entries {
		switch {
		case e.Platform == nil:
			if !slices.ContainsFunc(unlabelled, func(u v1.Descriptor) bool { return u.Digest == e.Digest }) {
				unlabelled = append(unlabelled, e)
			}
		case e.Platform.OS == "linux" && e.Platform.Architecture == arch:
			fitting = append(fitting, e)
		case e.Platform.OS != "unknown": // not an attestation
			offered = append(offered, e.Platform.String())
		}
	}
	slices.SortStableFunc(fitting, func(a, b v1.Descriptor) int { return strings.Compare(a.Platform.Variant, b.Platform.Variant) })
	switch {
	case len(fitting) > 0:
		return DigestOf(fitting[0].Digest), nil
	case len(unlabelled) == 1:
		return DigestOf(unlabelled[0].Digest), nil
	case len(unlabelled) > 1:
		return "", bad("it holds %d images; save just the one that you want", len(unlabelled))
	}
	return "", bad("it has no image for linux/%s, only for: %s", arch, strings.Join(offered, ", "))
}

// Put stores the config and manifests of an image whose layers are stored, and returns the digest of the outermost.
func (img *Image) Put(ctx context.Context, blobs state.Blobs) (d digest.Digest, err error) {
	for _, raw := range append([][]byte{img.RawConfig}, img.documents...) {
		if d, err = blobs.Put(ctx, bytes.NewReader(raw)); err != nil {
			return "", fmt.Errorf("store the image: %w", err)
		}
	}
	return d, nil
}
