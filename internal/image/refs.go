package image

import (
	"context"
	"encoding/json"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/state"
)

// Names returns what a stored index or manifest refers to. Of an index's
// manifests, only those for the platforms that were asked for are in the store.
func Names(ctx context.Context, blobs state.Blobs, d digest.Digest) (manifests, others []digest.Digest, err error) {
	raw, err := state.ReadBlob(ctx, blobs, d, maxDocumentBytes)
	if err != nil {
		return nil, nil, err
	}
	var document struct {
		Manifests, Layers []v1.Descriptor
		Config            *v1.Descriptor
	}
	if err := json.Unmarshal(raw, &document); err != nil {
		return nil, nil, bad("%s is not an image manifest", d)
	}
	for _, m := range document.Manifests {
		manifests = append(manifests, DigestOf(m.Digest))
	}
	if document.Config != nil {
		others = append(others, DigestOf(document.Config.Digest))
	}
	for _, layer := range document.Layers {
		others = append(others, DigestOf(layer.Digest))
	}
	return manifests, others, nil
}
