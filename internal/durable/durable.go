// Package durable is the file system as the store writes to it: every change
// that must survive a power cut goes through here.
package durable

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
)

// BeforeSync hears, if it is set, of each file or directory that is about to be synced.
// With tree, all below it is too. Tests of power cuts hang on it.
var BeforeSync atomic.Pointer[func(f *os.File, tree bool)]

func announce(f *os.File, tree bool) {
	if hook := BeforeSync.Load(); hook != nil {
		(*hook)(f, tree)
	}
}

// Sync makes the content of an open file durable.
func Sync(f *os.File) error {
	announce(f, false)
	return f.Sync()
}

// SyncDir makes the creations, renames and removals in dir durable.
func SyncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(Sync(d), d.Close())
}

// MkdirAll durably creates dir and its parents, for their owner alone.
func MkdirAll(dir string) error {
	err := os.Mkdir(dir, 0o700)
	if errors.Is(err, fs.ErrNotExist) {
		if err := MkdirAll(filepath.Dir(dir)); err != nil {
			return err
		}
		err = os.Mkdir(dir, 0o700)
	}
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return SyncDir(filepath.Dir(dir))
}

// WriteFile fills a temporary file in tmpDir by calling write, then moves it to
// the path that write returns. After a crash that path is as it was, or complete.
func WriteFile(tmpDir string, write func(io.Writer) (path string, err error)) (err error) {
	f, err := os.CreateTemp(tmpDir, "write-")
	if err != nil {
		return err
	}
	defer func() {
		if err != nil {
			_ = f.Close()
			_ = os.Remove(f.Name())
		}
	}()
	path, err := write(f)
	if err != nil {
		return err
	}
	if err := errors.Join(Sync(f), f.Close()); err != nil {
		return err
	}
	return Rename(f.Name(), path)
}

// Rename durably moves from to to, whose directory must exist.
func Rename(from, to string) error {
	if err := os.Rename(from, to); err != nil {
		return err
	}
	return SyncDir(filepath.Dir(to))
}
