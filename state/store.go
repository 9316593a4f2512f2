package state

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/opencontainers/go-digest"
)

// Store is a state directory, or a bucket with a directory for its cache. Many processes may use one at the same time.
type Store struct {
	// local is the driver itself, or a bucket's cache. home has the key.
	local, home *dirStore
	driver      driver
}

// driver has the methods of Store that depend on where it is.
type driver interface {
	Blobs() Blobs
	CreateRun(ctx context.Context, id, recordType string, data json.RawMessage) (Journal, Record, error)
	HoldRun(ctx context.Context, id string) (Journal, []Record, error)
	ReadRun(ctx context.Context, id string) ([]Record, error)
	RunHeld(ctx context.Context, id string) (bool, error)
	Runs(ctx context.Context) ([]string, error)
	RemoveRun(ctx context.Context, id string) error
	RunDir(id string) string
	PutRunFile(ctx context.Context, id, name string, content *io.SectionReader) error
	ReadRunFile(ctx context.Context, id, name string) ([]byte, error)
	RemoveRunFile(ctx context.Context, id, name string) error
	ListBlobs(ctx context.Context) ([]BlobInfo, error)
	Collect(ctx context.Context, opts CollectOptions, mark func(keep func(digest.Digest)) error) ([]BlobInfo, error)
	Quarantine(ctx context.Context, d digest.Digest) (string, error)
	io.Closer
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
	local, err := openDir(dir)
	if err != nil {
		return nil, err
	}
	return &Store{local, local, local}, nil
}

// Close removes the store's temporary files, and lets Collect have the blobs that
// were put and that nothing names. The end of the process has the same effect in time.
func (s *Store) Close() error { return errors.Join(s.driver.Close(), s.home.Close()) }

// TempDir returns a private directory beside the blobs, which lasts until Close.
func (s *Store) TempDir() (string, error) { return s.local.blobs.lease.dir() }

// Dir returns the store's directory, or that of a bucket's cache.
func (s *Store) Dir() string { return s.local.dir }

// Home returns this machine's state directory. It is Dir, unless the store is Shared.
func (s *Store) Home() string { return s.home.dir }

// Shared reports whether the store is in a bucket, where other machines can reach it.
func (s *Store) Shared() bool { return s.local != s.home }

// Blobs returns the store's blobs.
func (s *Store) Blobs() Blobs { return s.driver.Blobs() }

// CreateRun makes a run, held by the caller, with its first record. No other
// process ever sees the run without that record.
func (s *Store) CreateRun(ctx context.Context, id, recordType string, data json.RawMessage) (Journal, Record, error) {
	return s.driver.CreateRun(ctx, id, recordType, data)
}

// HoldRun takes a run for writing and returns its records, or fails with
// ErrRunHeld. The hold ends with Close or with the process. In a bucket it also ends
// if the process is silent for 15 seconds, and then that can append no more.
func (s *Store) HoldRun(ctx context.Context, id string) (Journal, []Record, error) {
	return s.driver.HoldRun(ctx, id)
}

// ReadRun returns a run's records, whether or not it is held. With ErrDamaged
// it also returns the records that come before the damage.
func (s *Store) ReadRun(ctx context.Context, id string) ([]Record, error) {
	return s.driver.ReadRun(ctx, id)
}

// RunHeld reports whether the run has a holder right now.
func (s *Store) RunHeld(ctx context.Context, id string) (bool, error) {
	return s.driver.RunHeld(ctx, id)
}

// Runs lists the IDs of all runs, sorted.
func (s *Store) Runs(ctx context.Context) ([]string, error) {
	return s.driver.Runs(ctx)
}

// RemoveRun deletes a run that nobody holds, even a damaged one. Its blobs stay.
func (s *Store) RemoveRun(ctx context.Context, id string) error {
	return s.driver.RemoveRun(ctx, id)
}

// RunDir returns a directory of this machine where a run's holder may keep working
// files. In a store that is Shared, the holder must make it, and it lasts until Close.
func (s *Store) RunDir(id string) string {
	return s.driver.RunDir(id)
}

// PutRunFile leaves a small file with a run, for other processes. It need not be durable.
func (s *Store) PutRunFile(ctx context.Context, id, name string, content *io.SectionReader) error {
	return s.driver.PutRunFile(ctx, id, name, content)
}

// ReadRunFile returns a file of PutRunFile, or fails with fs.ErrNotExist.
func (s *Store) ReadRunFile(ctx context.Context, id, name string) ([]byte, error) {
	return s.driver.ReadRunFile(ctx, id, name)
}

// RemoveRunFile removes a file of PutRunFile, if it exists.
func (s *Store) RemoveRunFile(ctx context.Context, id, name string) error {
	return s.driver.RemoveRunFile(ctx, id, name)
}

// BlobInfo describes a stored blob.
type BlobInfo struct {
	Digest digest.Digest `json:"digest"`
	Size   int64         `json:"size"`
}

// ListBlobs returns all blobs, sorted.
func (s *Store) ListBlobs(ctx context.Context) ([]BlobInfo, error) {
	return s.driver.ListBlobs(ctx)
}

// CollectOptions adjusts Collect.
type CollectOptions struct {
	// DryRun only reports what would be removed.
	DryRun bool
	// Cache also removes this machine's copies of the blobs that stay in a bucket.
	Cache bool
}

// Collect removes the blobs that mark does not keep, and the unfinished writes of
// dead processes. It returns those blobs. It works on a full disk.
//
// It is safe beside other users of the store. A blob that an open Store has put,
// or found with Has, stays. Writers of blobs may wait during mark, which may be called
// twice, so mark should be quick, and may read blobs only through Open.
func (s *Store) Collect(ctx context.Context, opts CollectOptions, mark func(keep func(digest.Digest)) error) ([]BlobInfo, error) {
	return s.driver.Collect(ctx, opts, mark)
}

// Quarantine moves a damaged blob aside, and returns where to. Until then Has
// finds it, so an image that it belongs to is never fetched again.
func (s *Store) Quarantine(ctx context.Context, d digest.Digest) (string, error) {
	return s.driver.Quarantine(ctx, d)
}
