package catalog

import (
	"io"
	"os"
	"path/filepath"

	"github.com/distribution/reference"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/internal/durable"
)

func pullFile(storeDir string, ref reference.Named) string {
	return filepath.Join(storeDir, "cache", "tags-v1", digest.FromString(ref.String()).Encoded())
}

// LastPull returns the digest that ref has in it, or else had when it was last
// pulled, if it was. That image may since have been collected.
func LastPull(storeDir string, ref reference.Named) digest.Digest {
	if pinned, ok := ref.(reference.Digested); ok {
		return pinned.Digest()
	}
	text, _ := os.ReadFile(pullFile(storeDir, ref))
	return digest.Digest(text)
}

// NotePull sets what LastPull returns.
func NotePull(storeDir string, ref reference.Named, d digest.Digest) error {
	if LastPull(storeDir, ref) == d {
		return nil
	}
	file := pullFile(storeDir, ref)
	if err := os.MkdirAll(filepath.Dir(file), 0o700); err != nil {
		return err
	}
	return durable.WriteFile(filepath.Dir(file), func(w io.Writer) (string, error) {
		_, err := io.WriteString(w, d.String())
		return file, err
	})
}
