package daemon

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/events"

	"github.com/belay-run/belay/internal/lifecycle"
)

// withFiles calls fn with a container's files. A slow client does not hold up its removal.
func (d *Daemon) withFiles(ref string, fn func(*box, *lifecycle.Rootfs) error) error {
	var root lifecycle.Rootfs
	c, err := d.find(ref, func(c *box) error { root = d.rootfsOf(c); return nil })
	if err != nil {
		return err
	}
	err = fn(c, &root)
	var overtaken bool
	if d.update(c, func() { overtaken = c.Removal != nil }); overtaken {
		_ = d.Runtime.Remove(d.life, c.ID) // what fn has made anew
		return notFound("No such container: %s", ref)
	}
	return err
}

// stat follows a link at p only if p ends in "/" or "/.". It returns the path of what it describes.
func (d *Daemon) stat(ctx context.Context, ref string, root *lifecycle.Rootfs, p string) (_ container.PathStat, resolved string, err error) {
	if p == "" {
		return container.PathStat{}, "", invalid("bad parameter: path cannot be empty")
	}
	resolved = path.Join("/", p)
	name, wantsDir := path.Base(resolved), strings.HasSuffix(p, "/") || path.Base(p) == "."
	if path.Base(p) == "." {
		name = "."
	}
	info, err := d.Runtime.Stat(ctx, root, resolved)
	if err == nil && wantsDir && info.Target != "" {
		resolved = info.Target
		info, err = d.Runtime.Stat(ctx, root, resolved)
	}
	if errors.Is(err, fs.ErrNotExist) {
		err = notFound("Could not find the file %s in container %s", p, ref)
	} else if err == nil && wantsDir && !info.Mode.IsDir() {
		err = invalid("%s is not a directory", strings.TrimRight(p, "/"))
	}
	return container.PathStat{Name: name, Size: info.Size, Mode: info.Mode, Mtime: info.ModTime, LinkTarget: info.Target}, resolved, err
}

// CopyOut passes what is at a path to found, which may return where to write it as a tar archive.
func (d *Daemon) CopyOut(ctx context.Context, ref, p string, found func(container.PathStat) io.Writer) error {
	return d.withFiles(ref, func(c *box, root *lifecycle.Rootfs) error {
		stat, resolved, err := d.stat(ctx, ref, root, p)
		if err != nil {
			return err
		}
		archive := found(stat)
		if archive == nil {
			return nil
		}
		d.update(c, func() { d.emit(c, events.ActionArchivePath) })
		return d.Runtime.CopyOut(ctx, root, resolved, cmp.Or(strings.Trim(stat.Name, "/"), "."), archive)
	})
}

// CopyIn unpacks a tar archive, which may be compressed, into a directory.
func (d *Daemon) CopyIn(ctx context.Context, ref, p string, opts container.CopyToContainerOptions, archive io.Reader) error {
	return d.withFiles(ref, func(c *box, root *lifecycle.Rootfs) error {
		if p != "" {
			p += "/"
		}
		_, dir, err := d.stat(ctx, ref, root, p)
		if err != nil {
			return err
		}
		plain, err := openArchive(archive)
		if err != nil {
			return err
		}
		defer plain.Close()
		how := lifecycle.CopyOptions{KeepTypes: !opts.AllowOverwriteDirWithFile}
		if opts.CopyUIDGID {
			how.Owner = c.Config.User
		}
		if err := d.Runtime.CopyIn(ctx, root, dir, how, plain); errors.Is(err, lifecycle.ErrReadOnly) {
			return invalid("%w", err)
		} else if err != nil {
			return err
		}
		d.update(c, func() { d.emit(c, events.ActionExtractToDir) })
		return nil
	})
}

// Changes lists how a container's own files differ from its image.
func (d *Daemon) Changes(ctx context.Context, ref string) (list []container.FilesystemChange, err error) {
	err = d.withFiles(ref, func(_ *box, root *lifecycle.Rootfs) error {
		changes, err := d.Runtime.Changes(ctx, root)
		for _, change := range changes {
			kind := container.ChangeModify
			if change.Added {
				kind = container.ChangeAdd
			} else if change.Deleted {
				kind = container.ChangeDelete
			}
			list = append(list, container.FilesystemChange{Kind: kind, Path: change.Path})
		}
		return err
	})
	slices.SortFunc(list, func(a, b container.FilesystemChange) int { return strings.Compare(a.Path, b.Path) })
	return list, err
}
