package state

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/internal/fault"
)

// Key returns the store's own 32-byte key, making it at the first call. It is
// for what must be stored and yet kept out of the blobs, which may be shared.
// A bucket's is that of the directory that it was opened with.
func (s *Store) Key() ([]byte, error) {
	file := filepath.Join(s.home.dir, "key")
	text, err := os.ReadFile(file)
	if errors.Is(err, fs.ErrNotExist) {
		if err := s.home.makeKey(file); err != nil {
			return nil, fmt.Errorf("make the store's key: %w", err)
		}
		text, err = os.ReadFile(file)
	}
	if err != nil {
		return nil, err
	}
	var key []byte
	if _, err := fmt.Sscanf(string(text), "belay-key 1 %x\n", &key); err != nil || len(key) != 32 {
		return nil, fault.Newf(ErrDamaged, "the store's key is damaged; put back a good copy of %s", file)
	}
	return key, nil
}

// makeKey links a finished file into place, which leaves alone one that another process put there first.
func (s *dirStore) makeKey(file string) error {
	key := make([]byte, 32)
	_, _ = rand.Read(key) // never fails
	tmp, err := s.blobs.lease.dir()
	if err != nil {
		return err
	}
	draft := filepath.Join(tmp, "key-"+rand.Text())
	defer os.Remove(draft)
	err = durable.WriteFile(tmp, func(w io.Writer) (string, error) {
		_, err := fmt.Fprintf(w, "belay-key 1 %s\n", hex.EncodeToString(key))
		return draft, err
	})
	if err == nil {
		err = os.Link(draft, file)
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return durable.SyncDir(s.dir)
}
