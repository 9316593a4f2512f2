package fake

import (
	"context"
	"io"
	"io/fs"
	"path"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/lifecycle"
	"github.com/belay-run/belay/internal/tarstream"
)

func (r *runtime) Stat(_ context.Context, root *lifecycle.Rootfs, p string) (lifecycle.FileInfo, error) {
	files := r.look(root.ID).files
	files.mu.Lock()
	defer files.mu.Unlock()
	n, err := files.lookup(p, nil)
	if err != nil {
		return lifecycle.FileInfo{}, fs.ErrNotExist
	}
	info := lifecycle.FileInfo{Size: n.Size, Mode: fs.FileMode(n.Mode).Perm(), ModTime: n.ModTime.Time()}
	if n.Kind == fstree.Dir {
		info.Mode |= fs.ModeDir
	}
	return info, nil
}

func (r *runtime) CopyOut(_ context.Context, root *lifecycle.Rootfs, p, name string, archive io.Writer) error {
	return tarstream.Write(archive, tarstream.Plain, func(sink fstree.Sink) error { return r.look(root.ID).files.copyOut(p, fstree.Moved(sink, name)) })
}

func (r *runtime) CopyIn(_ context.Context, root *lifecycle.Rootfs, p string, _ lifecycle.CopyOptions, archive io.Reader) error {
	if root.ReadOnly {
		return lifecycle.ErrReadOnly
	}
	return r.look(root.ID).files.apply(func(sink fstree.Sink) error {
		return tarstream.Read(archive, tarstream.Plain)(fstree.Moved(sink, fstree.Rel(path.Clean(p))))
	})
}

func (r *runtime) Changes(_ context.Context, root *lifecycle.Rootfs) (changes []lifecycle.Change, err error) {
	err = r.look(root.ID).files.copyOut("/", func(e fstree.Entry, _ io.Reader) error {
		if e.Path != "." {
			changes = append(changes, lifecycle.Change{Path: fstree.Abs(e.Path), Added: true})
		}
		return nil
	})
	return changes, err
}

func (r *runtime) Layer(_ context.Context, root *lifecycle.Rootfs, layer io.Writer) error {
	return tarstream.Write(layer, tarstream.Layer, func(sink fstree.Sink) error { return r.look(root.ID).files.copyOut("/", sink) })
}
