// Package imageref tells the forms of an image reference apart.
package imageref

import (
	"fmt"
	"strings"

	"github.com/distribution/reference"
	"github.com/opencontainers/go-digest"
)

// Host is the image made of the machine's own /usr.
const Host = "host"

// storedPrefix starts the pinned reference of an image that was imported from
// files. With the digest's own colon, it cannot be taken for a registry reference.
const storedPrefix = "oci:"

// IsPath reports whether ref names a file or directory.
func IsPath(ref string) bool {
	return strings.HasPrefix(ref, "/") || strings.HasPrefix(ref, "./") || strings.HasPrefix(ref, "../")
}

// Stored returns the reference of the image whose manifest is the blob d.
func Stored(d digest.Digest) string { return storedPrefix + d.String() }

// ParseStored is the inverse of Stored.
func ParseStored(ref string) (digest.Digest, bool) { return parsePrefixed(ref, storedPrefix) }

// A name under localhost can never be fetched from a public registry.
const loadedPrefix = "localhost/belay-image:"

// Loaded returns the tag that the image whose manifest is the blob d gets in a Docker daemon.
func Loaded(d digest.Digest) string { return loadedPrefix + d.Encoded() }

// ParseLoaded is the inverse of Loaded.
func ParseLoaded(ref string) (digest.Digest, bool) {
	hex, ok := strings.CutPrefix(ref, loadedPrefix)
	d := digest.NewDigestFromEncoded(digest.SHA256, hex)
	return d, ok && d.Validate() == nil
}

const labPrefix = "compose:"

// Lab returns the reference of the Compose project that is stored as the blob d.
func Lab(d digest.Digest) string { return labPrefix + d.String() }

// ParseLab is the inverse of Lab.
func ParseLab(ref string) (digest.Digest, bool) { return parsePrefixed(ref, labPrefix) }

func parsePrefixed(ref, prefix string) (digest.Digest, bool) {
	rest, ok := strings.CutPrefix(ref, prefix)
	d, err := digest.Parse(rest)
	return d, ok && err == nil
}

// IsDockerID reports whether ref is the ID of an image that only a Docker daemon has.
func IsDockerID(ref string) bool { return digest.Digest(ref).Validate() == nil }

// ParseRegistry parses a registry reference, filling in Docker's defaults.
func ParseRegistry(ref string) (reference.Named, error) {
	named, err := reference.ParseDockerRef(ref)
	if err != nil {
		return nil, fmt.Errorf("%q is not an image reference (%w); write name:tag, a path that starts with ./, or host", ref, err)
	}
	return named, nil
}

// ParseTag parses a name to give to an image. The tag defaults to latest.
func ParseTag(ref string) (reference.NamedTagged, error) {
	named, err := reference.ParseDockerRef(ref)
	tagged, ok := named.(reference.NamedTagged)
	if err != nil || !ok {
		return nil, fmt.Errorf("%q cannot name an image; write name:tag, with the name in lower case", ref)
	}
	return tagged, nil
}

// Pin returns the reference of the manifest d in named's repository.
func Pin(named reference.Named, d digest.Digest) string { return named.Name() + "@" + d.String() }
