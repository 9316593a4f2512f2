package local

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/rootfs"
)

// layerCache is a directory of unpacked layers. An entry is built under another
// name and renamed once it is on the disk, so one that exists is whole.
type layerCache string

// unpacked is the directory of one entry.
type unpacked string

func (u unpacked) files() string { return filepath.Join(string(u), "fs") }

// linksFile lists the layer's hard links, as pairs of NUL-terminated paths: the first name, then another.
func (u unpacked) linksFile() string { return filepath.Join(string(u), "links") }

// get returns the entry named key, unpacking layer if there is none.
func (c layerCache) get(ctx context.Context, key string, layer fstree.Stream) (unpacked, error) {
	entry := filepath.Join(string(c), key)
	if _, err := os.Stat(entry); err == nil {
		return unpacked(entry), nil
	}
	// The mode keeps other users from the setuid programs of images.
	if err := os.MkdirAll(string(c), 0o700); err != nil {
		return "", err
	}
	lock, err := lockFile(ctx, entry+".lock")
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if _, err := os.Stat(entry); err == nil {
		return unpacked(entry), nil
	}
	partial := entry + ".partial"
	if err = os.RemoveAll(partial); err == nil {
		err = unpacked(partial).fill(ctx, layer)
	}
	if err == nil {
		err = unix.Syncfs(int(lock.Fd()))
	}
	if err == nil {
		err = durable.Rename(partial, entry)
	}
	if err != nil {
		return "", errors.Join(err, os.RemoveAll(partial))
	}
	// Whoever waits on the lock, or makes a new one, finds the entry and stops.
	return unpacked(entry), os.Remove(lock.Name())
}

func (u unpacked) fill(ctx context.Context, layer fstree.Stream) error {
	if err := os.MkdirAll(u.files(), 0o755); err != nil {
		return err
	}
	root, err := rootfs.Open(u.files())
	if err != nil {
		return err
	}
	defer root.Close()
	var links []byte
	err = root.Unpack(rootfs.TrustedOverlay, func(sink fstree.Sink) error {
		return layer(func(e fstree.Entry, content io.Reader) error {
			if err := ctx.Err(); err != nil {
				return err
			}
			if e.Kind == fstree.Hardlink {
				links = append(links, e.Target+"\x00"+e.Path+"\x00"...)
			}
			return sink(e, content)
		})
	})
	if err != nil {
		return err
	}
	return os.WriteFile(u.linksFile(), links, 0o600)
}

// relink restores the layer's hard links in the overlay that it is part of.
func (u unpacked) relink(merged *rootfs.Root) error {
	data, err := os.ReadFile(u.linksFile())
	if err != nil || len(data) == 0 {
		return err
	}
	layer, err := rootfs.Open(u.files())
	if err != nil {
		return err
	}
	defer layer.Close()
	others := map[string][]string{}
	for fields := strings.Split(string(data), "\x00"); len(fields) >= 2; fields = fields[2:] {
		others[fields[0]] = append(others[fields[0]], fields[1])
	}
	for first, names := range others {
		if err := merged.Relink(layer, append(names, first)); err != nil {
			return err
		}
	}
	return nil
}

// lockFile creates and locks a file. Closing it lets go.
func lockFile(ctx context.Context, name string) (*os.File, error) {
	f, err := os.OpenFile(name, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	for {
		err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB)
		if err == nil {
			return f, nil
		}
		if errors.Is(err, unix.EWOULDBLOCK) {
			time.Sleep(10 * time.Millisecond)
			err = ctx.Err()
		}
		if err != nil {
			_ = f.Close()
			return nil, err
		}
	}
}
