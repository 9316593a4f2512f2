package state

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/internal/dirlock"
)

// pinsFile, in a lease's directory, lists digests, one to a line.
const pinsFile = "pins"

// lease is an open Store's own directory in tmp. It holds the unfinished writes,
// and pins the blobs that no journal may name yet. It ends with the process at the latest.
type lease struct {
	parent string

	mu        sync.Mutex
	held, log *os.File
	pinned    map[digest.Digest]bool
}

// dir makes the directory at the first call, so that reading needs no write.
func (l *lease) dir() (string, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.held != nil {
		return l.held.Name(), nil
	}
	l.removeLeftovers()
	held, err := dirlock.Make(filepath.Join(l.parent, rand.Text()))
	if err != nil {
		return "", err
	}
	if l.log, err = os.OpenFile(filepath.Join(held.Name(), pinsFile), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600); err != nil {
		return "", errors.Join(err, held.Close())
	}
	l.held, l.pinned = held, map[digest.Digest]bool{}
	return held.Name(), nil
}

// removeLeftovers removes the directories of dead processes. Collect reports any that it cannot.
func (l *lease) removeLeftovers() { _ = dirlock.Leftovers(l.parent, os.RemoveAll) }

// pin keeps Collect from a blob, and reports whether that is news.
func (l *lease) pin(d digest.Digest) (first bool, err error) {
	if _, err := l.dir(); err != nil {
		return false, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.pinned == nil || l.pinned[d] {
		return false, nil
	}
	// The newline in front parts it from what a full disk left of another.
	_, err = l.log.WriteString("\n" + d.String() + "\n")
	l.pinned[d] = err == nil
	return true, err
}

func (l *lease) close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.held == nil {
		return nil
	}
	err := errors.Join(l.log.Close(), os.RemoveAll(l.held.Name()), l.held.Close())
	l.held, l.log, l.pinned = nil, nil, nil
	return err
}

// livePins passes on the pins of every lease that has not ended.
func livePins(parent string, keep func(digest.Digest)) error {
	entries, err := os.ReadDir(parent)
	if err != nil {
		return err
	}
	for _, e := range entries {
		dir := filepath.Join(parent, e.Name())
		if ended, err := dirlock.TryTake(dir); err == nil {
			_ = ended.Close()
			continue
		}
		text, err := os.ReadFile(filepath.Join(dir, pinsFile))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		for line := range strings.FieldsSeq(string(text)) {
			keep(digest.Digest(line))
		}
	}
	return nil
}
