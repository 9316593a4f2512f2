// Package labfile is the stored form of a Compose project, as far as it can be
// read without Compose. docs/formats.md describes it.
package labfile

import (
	"bytes"
	"context"
	"encoding/json"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/state"
)

const (
	kind     = "belay.compose"
	version  = 1
	maxBytes = 64 << 20
)

// Document is a stored project.
type Document struct {
	// Images has each service's pinned image.
	Images map[string]string `json:"images"`
	// Definition is the rest of the project as JSON, sealed with AES-256-GCM if Sealed is set.
	Definition []byte `json:"definition"`
	Sealed     bool   `json:"sealed,omitempty"`
}

type versioned struct {
	Kind    string `json:"kind"`
	Version int    `json:"version"`
	*Document
}

// Save stores a project, and returns its reference.
func Save(ctx context.Context, blobs state.Blobs, doc *Document) (ref string, err error) {
	data, err := json.Marshal(versioned{kind, version, doc})
	if err != nil {
		return "", err
	}
	if len(data) > maxBytes {
		return "", fault.Newf(container.ErrInvalid, "the project, with its configs and secrets, is over the limit of %d MiB", maxBytes>>20)
	}
	stored, err := blobs.Put(ctx, bytes.NewReader(data))
	return imageref.Lab(stored), err
}

// Load is the inverse of Save.
func Load(ctx context.Context, blobs state.Blobs, ref string) (*Document, error) {
	d, _ := imageref.ParseLab(ref) // the store refuses a bad digest
	data, err := state.ReadBlob(ctx, blobs, d, maxBytes)
	if err != nil {
		return nil, err
	}
	doc := versioned{Document: new(Document)}
	switch err := json.Unmarshal(data, &doc); {
	case doc.Kind == kind && doc.Version > version:
		return nil, fault.Newf(state.ErrNewerFormat, "the lab %s has format %d, and this belay reads up to %d; upgrade belay", ref, doc.Version, version)
	case err != nil || doc.Kind != kind:
		return nil, fault.Newf(container.ErrInvalid, "%s is not a stored Compose project", ref)
	}
	return doc.Document, nil
}
