package local

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/internal/dirlock"
	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/rootfs"
)

// layerCache is a directory of unpacked layers. An entry is built under another
// name and renamed once it is on the disk, so one that exists is whole.
type layerCache string

// partialSuffix marks an entry that is being built, or being removed.
const partialSuffix = ".partial"

// unpacked is the directory of one entry, which is in use until it is closed.
type unpacked struct{ *os.File }

func (u unpacked) files() string { return filepath.Join(u.Name(), "fs") }

// linksFile lists the layer's hard links, as pairs of NUL-terminated paths: the first name, then another.
func (u unpacked) linksFile() string { return filepath.Join(u.Name(), "links") }

// get returns the entry named key, unpacking layer if there is none.
func (c layerCache) get(ctx context.Context, key string, layer fstree.Stream) (unpacked, error) {
	entry := filepath.Join(string(c), key)
	for {
		held, err := dirlock.Share(entry)
		if !errors.Is(err, fs.ErrNotExist) {
			return unpacked{held}, err
		}
		if err = build(ctx, entry, layer); errors.Is(err, dirlock.ErrInUse) {
			time.Sleep(10 * time.Millisecond)
			err = ctx.Err()
		}
		if err != nil {
			return unpacked{}, err
		}
	}
}

// build fails with dirlock.ErrInUse if another is at it.
func build(ctx context.Context, entry string, layer fstree.Stream) (err error) {
	partial := entry + partialSuffix
	// The mode keeps other users from the setuid programs of images.
	if err := os.MkdirAll(partial, 0o700); err != nil {
		return err
	}
	taken, err := dirlock.TryTake(partial)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer taken.Close()
	if _, err := os.Stat(entry); err == nil {
		return os.RemoveAll(partial)
	}
	u := unpacked{taken}
	if err = os.RemoveAll(u.files()); err == nil {
		err = u.fill(ctx, layer)
	}
	if err == nil {
		err = durable.SyncTree(partial)
	}
	if err != nil {
		return errors.Join(err, os.RemoveAll(partial))
	}
	return durable.Rename(partial, entry)
}

// evict removes an entry that has been taken. No crash leaves half of it under its name.
func evict(entry string) error {
	doomed := entry + "." + sandbox.NewID() + partialSuffix
	if err := durable.Rename(entry, doomed); err != nil {
		return err
	}
	return os.RemoveAll(doomed)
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
	err = root.Unpack(currentIDs().overlay(), func(sink fstree.Sink) error {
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
