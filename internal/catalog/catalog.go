// Package catalog keeps the names of a store's images: those that were given
// through the Docker API, and what each tag meant when it was last pulled.
package catalog

import (
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/distribution/reference"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/state"
)

// Dir is the directory of a store that the Docker API keeps its state in.
const Dir = "api"

const version = 1

// Entry is an image that the Docker API knows. Its blobs are never collected.
type Entry struct {
	// ID is the digest of its config, and Manifest that of its manifest or index.
	ID       digest.Digest `json:"id"`
	Manifest digest.Digest `json:"manifest"`
	// Tags and Digests are references, written short as Docker does.
	Tags    []string  `json:"tags,omitempty"`
	Digests []string  `json:"digests,omitempty"`
	Tagged  time.Time `json:"tagged,omitzero"`
	// Removed is set if it is kept only for the containers that were made from it.
	Removed bool `json:"removed,omitempty"`
}

type document struct {
	Version int     `json:"version"`
	Images  []Entry `json:"images"`
}

func file(storeDir string) string { return filepath.Join(storeDir, Dir, "images.json") }

// Read returns a store's entries.
func Read(storeDir string) ([]Entry, error) {
	data, err := os.ReadFile(file(storeDir))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var doc document
	switch err := json.Unmarshal(data, &doc); {
	case doc.Version > version:
		return nil, fault.Newf(state.ErrNewerFormat, "%s was written by a later release; upgrade belay", file(storeDir))
	case err != nil || doc.Version != version:
		return nil, fault.Newf(state.ErrDamaged, "%s is damaged; remove it, and pull or load its images again", file(storeDir))
	}
	return doc.Images, nil
}

// Write replaces a store's entries. Only the store's one server may, and it must have their blobs pinned.
func Write(storeDir string, entries []Entry) error {
	return durable.WriteFile(filepath.Dir(file(storeDir)), func(w io.Writer) (string, error) {
		return file(storeDir), json.NewEncoder(w).Encode(document{version, entries})
	})
}

// Homemade returns the manifest of the image that has the tag, unless it came from that tag's repository.
func Homemade(storeDir string, tag reference.Named) (digest.Digest, bool) {
	entries, _ := Read(storeDir) // verify reports that; the registry may still have the image
	for _, e := range entries {
		if slices.Contains(e.Tags, reference.FamiliarString(tag)) {
			return e.Manifest, !slices.ContainsFunc(e.Digests, func(ref string) bool { return InRepository(ref, tag) })
		}
	}
	return "", false
}

// InRepository reports whether ref is a tag or digest in the repository of other.
func InRepository(ref string, other reference.Named) bool {
	named, err := reference.ParseNormalizedNamed(ref)
	return err == nil && named.Name() == other.Name()
}
