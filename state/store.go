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

const storeVersion = 1

// Store is a state directory. Many processes may use one at the same time.
type Store struct {
	dir   string
	blobs *dirBlobs
}

// DefaultDir returns $BELAY_HOME, or else belay's directory in $XDG_STATE_HOME.
func DefaultDir() (string, error) {
	if dir := os.Getenv("BELAY_HOME"); dir != "" {
		return filepath.Abs(dir)
	}
	if dir := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(dir) {
		return filepath.Join(dir, "belay"), nil
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return "", fmt.Errorf("no place for belay's state: %w; set BELAY_HOME", err)
	}
	return filepath.Join(home, ".local", "state", "belay"), nil
}

// Open opens the store in dir, creating it if needed.
func Open(dir string) (*Store, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	s := &Store{dir: dir}
	s.blobs = &dirBlobs{dir: filepath.Join(dir, "blobs", "sha256"), lease: &lease{parent: s.tmpDir()}}
	if err := s.init(); err != nil {
		return nil, fmt.Errorf("open the state directory %s: %w", dir, err)
	}
	return s, nil
}

func (s *Store) init() error {
	marker := filepath.Join(s.dir, "format")
	text, err := os.ReadFile(marker)
	fresh := errors.Is(err, fs.ErrNotExist)
	if !fresh {
		if err != nil {
			return err
		}
		var version int
		if _, err := fmt.Sscanf(string(text), "belay-store %d\n", &version); err != nil || version < 1 {
			return fault.Newf(ErrDamaged, "%s is not belay's format marker; set BELAY_HOME to a directory of belay's own", marker)
		}
		if version > storeVersion {
			return fault.Newf(ErrNewerFormat, "it has format %d, and this belay reads up to %d; upgrade belay", version, storeVersion)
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
	tmp, err := s.TempDir()
	if err = errors.Join(err, durable.SyncDir(filepath.Dir(s.blobs.dir)), durable.SyncDir(s.dir)); err != nil {
		return err
	}
	return durable.WriteFile(tmp, func(w io.Writer) (string, error) {
		_, err := fmt.Fprintf(w, "belay-store %d\n", storeVersion)
		return marker, err
	})
}

// Close removes the store's temporary files, and lets Collect have the blobs that
// were put and that nothing names. The end of the process has the same effect in time.
func (s *Store) Close() error { return s.blobs.lease.close() }

// TempDir returns a private directory beside the blobs, which lasts until Close.
func (s *Store) TempDir() (string, error) { return s.blobs.lease.dir() }

// Dir returns the store's directory.
func (s *Store) Dir() string { return s.dir }

// Blobs returns the store's blobs.
func (s *Store) Blobs() Blobs { return s.blobs }

func (s *Store) tmpDir() string  { return filepath.Join(s.dir, "tmp") }
func (s *Store) runsDir() string { return filepath.Join(s.dir, "runs") }
