package tasks

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"

	securejoin "github.com/cyphar/filepath-securejoin"
	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/lifecycle"
	"github.com/belay-run/belay/internal/rootfs"
	"github.com/belay-run/belay/internal/tarstream"
)

// realPath returns where p leads, for show. Nothing is opened by the result but inside the root.
func realPath(files *rootfs.Root, p string) (string, error) {
	joined, err := securejoin.SecureJoin(files.Path(), p)
	if err != nil {
		return "", err
	}
	return path.Join("/", joined[len(files.Path()):]), nil
}

// Stat implements lifecycle.Files.
func (r *Runtime) Stat(ctx context.Context, root *lifecycle.Rootfs, p string) (info lifecycle.FileInfo, err error) {
	err = r.view(ctx, root, func(files *rootfs.Root) error {
		found, err := files.Lstat(p)
		if err != nil {
			return err
		}
		if info = (lifecycle.FileInfo{Size: found.Size(), Mode: found.Mode(), ModTime: found.ModTime()}); info.Mode&fs.ModeSymlink != 0 {
			info.Target, err = realPath(files, p)
		}
		return err
	})
	return info, err
}

// CopyOut implements lifecycle.Files.
func (r *Runtime) CopyOut(ctx context.Context, root *lifecycle.Rootfs, p, name string, archive io.Writer) error {
	return r.view(ctx, root, func(files *rootfs.Root) error {
		return tarstream.Write(archive, tarstream.Plain, func(sink fstree.Sink) error { return files.Export(p)(fstree.Moved(sink, name)) })
	})
}

// CopyIn implements lifecycle.Files.
func (r *Runtime) CopyIn(ctx context.Context, root *lifecycle.Rootfs, p string, opts lifecycle.CopyOptions, archive io.Reader) error {
	err := r.view(ctx, root, func(files *rootfs.Root) error {
		dir, err := realPath(files, p)
		if err != nil {
			return err
		}
		if root.ReadOnly && !slices.ContainsFunc(root.Mounts, func(m lifecycle.Mount) bool { return fstree.Within(fstree.Rel(dir), fstree.Rel(m.Target)) }) {
			return fault.Newf(lifecycle.ErrReadOnly, "container rootfs is marked read-only")
		}
		var owner *fstree.Owner
		if opts.Owner != "" {
			account, err := sandbox.LookupUser(ctx, fileReader{files}, opts.Owner)
			if err != nil {
				return err
			}
			owner = &fstree.Owner{UID: account.Uid, GID: account.Gid}
		}
		return files.Extract(host.IDs().WithKnownOwners(func(sink fstree.Sink) error {
			sink = fstree.Moved(sink, fstree.Rel(dir))
			return tarstream.Read(archive, tarstream.Plain)(func(e fstree.Entry, content io.Reader) error {
				if e.Path == "." {
					return nil
				}
				if owner != nil {
					e.Owner = *owner
				}
				if old, err := files.Lstat(path.Join(dir, e.Path)); opts.KeepTypes && err == nil && old.IsDir() != (e.Kind == fstree.Dir) {
					return fault.Newf(container.ErrInvalid, "cannot overwrite %q: only one of it and its replacement is a directory", path.Join(dir, e.Path))
				}
				return sink(e, content)
			})
		}, func(string) {}))
	})
	if errors.Is(err, unix.EROFS) {
		return fault.Newf(lifecycle.ErrReadOnly, "mounted volume is marked read-only")
	}
	return err
}

// own calls fn with all that the container has changed.
func (r *Runtime) own(ctx context.Context, root *lifecycle.Rootfs, fn func(*fstree.Changes) error) error {
	s := r.slot(root.ID)
	m, release, err := r.mount(ctx, root)
	if err != nil {
		return err
	}
	defer release()
	merged, err := m.openMerged(s.dir)
	if err != nil {
		return err
	}
	defer merged.Close()
	upper, err := rootfs.Open(filepath.Join(s.dir, host.UpperDir))
	if err != nil {
		return err
	}
	defer upper.Close()
	// In a container that is not paused, a file may go between being listed and being looked at.
	var changes *fstree.Changes
	for tries := 0; tries == 0 || errors.Is(err, fs.ErrNotExist) && tries < 10; tries++ {
		changes, err = fstree.Diff(ctx, &rootfs.Source{Root: upper, Overlay: host.IDs().Overlay(), Merged: merged}, nil)
	}
	if err != nil {
		return err
	}
	return fn(changes)
}

// Layer implements lifecycle.Files.
func (r *Runtime) Layer(ctx context.Context, root *lifecycle.Rootfs, layer io.Writer) error {
	return r.own(ctx, root, func(changes *fstree.Changes) error {
		return tarstream.Write(layer, tarstream.Layer, changes.Stream(ctx))
	})
}

// Changes implements lifecycle.Files.
func (r *Runtime) Changes(ctx context.Context, root *lifecycle.Rootfs) (list []lifecycle.Change, err error) {
	m, release, err := r.mount(ctx, root)
	if err != nil {
		return nil, err
	}
	defer release()
	scratch, err := os.MkdirTemp(r.slot(root.ID).dir, "image-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(scratch)
	err = r.own(ctx, root, func(changes *fstree.Changes) error {
		return host.WithOverlay(scratch, m.layers.Dirs(), true, func(image *rootfs.Root) error {
			list = compare(changes, image)
			return nil
		})
	})
	return list, err
}

func compare(changes *fstree.Changes, image *rootfs.Root) (list []lifecycle.Change) {
	// wasDir has the directories that the image has too, and hidden those whose old children are out of sight.
	wasDir, hidden := map[string]bool{".": true}, map[string]bool{}
	for _, e := range changes.Entries[1:] {
		old, err := image.Lstat(e.Path)
		existed := err == nil && wasDir[path.Dir(e.Path)]
		if deleted := e.Kind == fstree.Whiteout; existed || !deleted {
			list = append(list, lifecycle.Change{Path: fstree.Abs(e.Path), Added: !existed, Deleted: deleted})
		}
		wasDir[e.Path], hidden[e.Path] = existed && old.IsDir(), e.Opaque || hidden[path.Dir(e.Path)]
		if !wasDir[e.Path] || !hidden[e.Path] || e.Kind != fstree.Dir {
			continue
		}
		children, _ := os.ReadDir(filepath.Join(image.Path(), e.Path)) // no link is on the way, and nothing can change it
		for _, child := range children {
			if p := fstree.Join(e.Path, child.Name()); changes.Tree.Find(p) == nil {
				list = append(list, lifecycle.Change{Path: fstree.Abs(p), Deleted: true})
			}
		}
	}
	return list
}
