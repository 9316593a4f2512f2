package snapshot

import (
	"context"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/state"
)

const (
	indexKind = "belay.layer"

	// maxIndexBytes allows about 150 GiB of tar in the smallest parts.
	maxIndexBytes = 64 << 20
	// maxPartBytes bounds a part before compression, and so a reader's memory.
	maxPartBytes = 4 << 20
)

// Layer names a stored tar archive.
type Layer struct {
	// Digest names the layer's index, the blob that lists its parts. The list
	// is not in the manifest, which would then grow with the sandbox's files.
	Digest digest.Digest `json:"digest"`
	// Size is the length of the archive, uncompressed.
	Size int64 `json:"size"`
}

// Part is one gzip member of a layer. A layer's parts, joined, are a .tar.gz file.
type Part struct {
	// Digest and Size describe the blob.
	Digest digest.Digest `json:"digest"`
	Size   int64         `json:"size"`
	// RawDigest and RawSize describe what it decompresses to.
	RawDigest digest.Digest `json:"raw_digest"`
	RawSize   int64         `json:"raw_size"`
}

type indexDocument struct {
	header
	Parts []Part `json:"parts"`
}

// Parts reads the layer's index.
func (l Layer) Parts(ctx context.Context, blobs state.Blobs) ([]Part, error) {
	var index indexDocument
	if err := getDocument(ctx, blobs, l.Digest, indexKind, maxIndexBytes, &index); err != nil {
		return nil, err
	}
	var size int64
	for i, p := range index.Parts {
		if p.RawSize < 1 || p.RawSize > maxPartBytes || p.Size < 1 || p.Size > 2*maxPartBytes {
			return nil, fault.Newf(state.ErrDamaged, "layer %s is damaged: part %d has an impossible size", l.Digest, i+1)
		}
		size += p.RawSize
	}
	if size != l.Size {
		return nil, fault.Newf(state.ErrDamaged, "layer %s is damaged: its parts hold %d bytes, not %d", l.Digest, size, l.Size)
	}
	return index.Parts, nil
}
