// Package dirlock marks a directory as in use for as long as a process lives.
// What is not marked is a leftover, which anyone may remove.
package dirlock

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Share marks dir as in use until the file is closed. It waits for whoever has
// taken dir, and fails with fs.ErrNotExist if that one removed it.
func Share(dir string) (*os.File, error) { return lock(dir, unix.LOCK_SH) }

// Make is Share for a directory that it creates, for its owner alone.
func Make(dir string) (*os.File, error) {
	for {
		if err := os.Mkdir(dir, 0o700); err != nil {
			return nil, err
		}
		// Until it is marked, it looks like a leftover.
		if held, err := Share(dir); !errors.Is(err, fs.ErrNotExist) {
			return held, err
		}
	}
}

// Take waits until dir is not in use, and keeps it so until the file is closed.
func Take(dir string) (*os.File, error) { return lock(dir, unix.LOCK_EX) }

// ErrInUse is how TryTake says no.
var ErrInUse error = unix.EWOULDBLOCK

// TryTake is Take that does not wait.
func TryTake(dir string) (*os.File, error) { return lock(dir, unix.LOCK_EX|unix.LOCK_NB) }

// Leftovers calls fn with each entry of parent that is not in use, and keeps it so meanwhile.
func Leftovers(parent string, fn func(path string) error) error {
	entries, err := os.ReadDir(parent)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, e := range entries {
		taken, failed := TryTake(filepath.Join(parent, e.Name()))
		if failed == nil {
			failed = errors.Join(fn(taken.Name()), taken.Close())
		} else if errors.Is(failed, ErrInUse) || errors.Is(failed, fs.ErrNotExist) {
			continue
		}
		err = errors.Join(err, failed)
	}
	return err
}

func lock(dir string, how int) (*os.File, error) {
	for {
		f, err := os.Open(dir)
		if err != nil {
			return nil, err
		}
		if err = unix.Flock(int(f.Fd()), how); err == nil && StillLinked(f) {
			return f, nil
		}
		if _ = f.Close(); err != nil && !errors.Is(err, unix.EINTR) {
			return nil, &fs.PathError{Op: "lock", Path: dir, Err: err}
		}
	}
}

// StillLinked reports whether f is still the file at the path it was opened by.
func StillLinked(f *os.File) bool {
	opened, err := f.Stat()
	if err != nil {
		return false
	}
	current, err := os.Stat(f.Name())
	return err == nil && os.SameFile(opened, current)
}
