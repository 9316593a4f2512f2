package state

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/internal/fault"
)

const (
	storeVersion = 1
	formatMarker = "belay-store 1\n"
)

func checkMarker(text []byte, where string) error {
	var version int
	if _, err := fmt.Sscanf(string(text), "belay-store %d\n", &version); err != nil || version < 1 {
		return fault.Newf(ErrDamaged, "%s is not belay's format marker; set BELAY_HOME, or --store, to a place of belay's own", where)
	}
	if version > storeVersion {
		return fault.Newf(ErrNewerFormat, "it has format %d, and this belay reads up to %d; upgrade belay", version, storeVersion)
	}
	return nil
}

// dirStore is the driver for a directory.
type dirStore struct {
	dir   string
	blobs *dirBlobs
}

func openDir(dir string) (*dirStore, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	s := &dirStore{dir: dir}
	s.blobs = &dirBlobs{dir: filepath.Join(dir, "blobs", "sha256"), lease: &lease{parent: s.tmpDir()}}
	if err := s.init(); err != nil {
		return nil, fmt.Errorf("open the state directory %s: %w", dir, err)
	}
	return s, nil
}

func (s *dirStore) init() error {
	marker := filepath.Join(s.dir, "format")
	text, err := os.ReadFile(marker)
	fresh := errors.Is(err, fs.ErrNotExist)
	if !fresh {
		if err != nil {
			return err
		}
		if err := checkMarker(text, marker); err != nil {
			return err
		}
	}
	// An empty directory that was made for the store becomes as private as one that it makes.
	if entries, err := os.ReadDir(s.dir); fresh && err == nil && len(entries) == 0 {
		_ = os.Chmod(s.dir, 0o700) // if it is another's, what goes inside is still private
	}
	for _, dir := range []string{s.blobs.dir, s.tmpDir(), s.runsDir()} {
		if err := durable.MkdirAll(dir); err != nil {
			return err
		}
	}
	if !fresh {
		return nil
	}
	// An earlier try may have made the directories, and died before it synced them.
	_ = durable.SyncDir(filepath.Dir(s.dir)) // which may be another's, and unreadable
	tmp, err := s.blobs.lease.dir()
	if err = errors.Join(err, durable.SyncDir(filepath.Dir(s.blobs.dir)), durable.SyncDir(s.dir)); err != nil {
		return err
	}
	return durable.WriteFile(tmp, func(w io.Writer) (string, error) {
		_, err := io.WriteString(w, formatMarker)
		return marker, err
	})
}

func (s *dirStore) Blobs() Blobs { return s.blobs }
func (s *dirStore) Close() error { return s.blobs.lease.close() }

func (s *dirStore) tmpDir() string  { return filepath.Join(s.dir, "tmp") }
func (s *dirStore) runsDir() string { return filepath.Join(s.dir, "runs") }
