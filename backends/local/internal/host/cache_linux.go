package host

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"golang.org/x/sync/errgroup"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/internal/dirlock"
	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/image"
	"github.com/belay-run/belay/internal/rootfs"
	"github.com/belay-run/belay/state"
)

// LayersDir starts the name of each directory of unpacked layers in a store.
const LayersDir = "cache/layers-v1"

// Layer is something to unpack. Its key is a kind, a dash, and the digest of what it is made from.
type Layer struct {
	Key     string
	Entries func(context.Context) fstree.Stream
}

// ImageLayers describes an image's layers.
func ImageLayers(blobs state.Blobs, descriptors []v1.Descriptor) (layers []Layer) {
	for _, d := range descriptors {
		layers = append(layers, Layer{"image-" + d.Digest.Hex, func(ctx context.Context) fstree.Stream { return image.Entries(ctx, blobs, d) }})
	}
	return layers
}

// Stack is layers that are in use until it is closed.
type Stack []Unpacked

// Unpack makes sure that layers are in the cache of the store in dir.
func Unpack(ctx context.Context, dir string, layers []Layer, warn func(string)) (Stack, error) {
	cache, stack := layerCache(filepath.Join(dir, IDs().layersDir())), make(Stack, len(layers))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(4)
	for i, layer := range layers {
		group.Go(func() (err error) {
			stack[i], err = cache.get(ctx, layer.Key, IDs().WithKnownOwners(layer.Entries(ctx), warn))
			return err
		})
	}
	if err := group.Wait(); err != nil {
		stack.Close()
		return nil, fmt.Errorf("unpack a layer: %w", err)
	}
	return stack, nil
}

// Dirs returns the layers' files, oldest first.
func (s Stack) Dirs() (dirs []string) {
	for _, layer := range s {
		dirs = append(dirs, layer.Files())
	}
	return dirs
}

// Close lets the layers be evicted.
func (s Stack) Close() {
	for _, layer := range s {
		_ = layer.Close() // it may never have been opened
	}
}

// layerCache is a directory of unpacked layers. An entry is built under another
// name and renamed once it is on the disk, so one that exists is whole.
type layerCache string

// partialSuffix marks an entry that is being built, or being removed.
const partialSuffix = ".partial"

// Unpacked is the directory of one entry, which is in use until it is closed.
type Unpacked struct{ *os.File }

// Files returns the directory of the layer's own files.
func (u Unpacked) Files() string { return filepath.Join(u.Name(), "fs") }

// linksFile lists the layer's hard links, as pairs of NUL-terminated paths: the first name, then another.
func (u Unpacked) linksFile() string { return filepath.Join(u.Name(), "links") }

// get returns the entry named key, unpacking layer if there is none.
func (c layerCache) get(ctx context.Context, key string, layer fstree.Stream) (Unpacked, error) {
	entry := filepath.Join(string(c), key)
	for {
		held, err := dirlock.Share(entry)
		if !errors.Is(err, fs.ErrNotExist) {
			return Unpacked{held}, err
		}
		if err = build(ctx, entry, layer); errors.Is(err, dirlock.ErrInUse) {
			time.Sleep(10 * time.Millisecond)
			err = ctx.Err()
		}
		if err != nil {
			return Unpacked{}, err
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
	u := Unpacked{taken}
	if err = os.RemoveAll(u.Files()); err == nil {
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

// Evict removes an entry that has been taken. No crash leaves half of it under its name.
func Evict(entry string) error {
	doomed := entry + "." + sandbox.NewID() + partialSuffix
	if err := durable.Rename(entry, doomed); err != nil {
		return err
	}
	return os.RemoveAll(doomed)
}

func (u Unpacked) fill(ctx context.Context, layer fstree.Stream) error {
	if err := os.MkdirAll(u.Files(), 0o755); err != nil {
		return err
	}
	root, err := rootfs.Open(u.Files())
	if err != nil {
		return err
	}
	defer root.Close()
	var links, deep []byte
	err = root.Unpack(IDs().Overlay(), func(sink fstree.Sink) error {
		return layer(func(e fstree.Entry, content io.Reader) error {
			if err := ctx.Err(); err != nil {
				return err
			}
			if e.Kind == fstree.Hardlink {
				links = append(links, e.Target+"\x00"+e.Path+"\x00"...)
			}
			if e.Kind == fstree.Dir && firstTooDeep(e.Path) {
				deep = append(deep, e.Path+"\x00"...)
			}
			return sink(e, content)
		})
	})
	if err != nil {
		return err
	}
	if err := os.WriteFile(u.deepFile(), deep, 0o600); err != nil {
		return err
	}
	return os.WriteFile(u.linksFile(), links, 0o600)
}

// Relink restores the layer's hard links in the overlay that it is part of.
func (u Unpacked) Relink(merged *rootfs.Root) error {
	data, err := os.ReadFile(u.linksFile())
	if err != nil || len(data) == 0 {
		return err
	}
	layer, err := rootfs.Open(u.Files())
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
