package sandbox

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/tarstream"
)

func newMeta(kind fstree.Kind, perm fs.FileMode) fstree.Meta {
	return fstree.Meta{Kind: kind, Mode: uint32(perm), ModTime: fstree.TimeOf(time.Now())}
}

// CopyTo is container.Backend.CopyTo.
func (b *Box) CopyTo(ctx context.Context, files []container.InputFile) error {
	if len(files) == 0 {
		return nil
	}
	entries := make([]fstree.Entry, len(files))
	for i, f := range files {
		p, err := fstree.Clean(b.abs(f.Path))
		if err != nil || f.Path == "" || p == "." {
			return invalid("%q is not a path that a file can have", f.Path)
		}
		entries[i] = fstree.Entry{Path: p, Meta: newMeta(fstree.File, cmp.Or(f.Mode.Perm(), 0o644))}
		entries[i].Size = int64(len(f.Content))
	}
	return b.copyIn(ctx, func(sink fstree.Sink) error {
		for i, e := range entries {
			if err := sink(e, bytes.NewReader(files[i].Content)); err != nil {
				return err
			}
		}
		return nil
	})
}

// CopyIn is container.Archiver.CopyIn.
func (b *Box) CopyIn(ctx context.Context, dir string, archive io.Reader) error {
	dir = fstree.Rel(b.abs(dir))
	return b.copyIn(ctx, func(sink fstree.Sink) error {
		return tarstream.Read(ctxio.Reader(ctx, archive), tarstream.Plain)(fstree.Moved(sink, dir))
	})
}

func (b *Box) copyIn(ctx context.Context, entries fstree.Stream) error {
	ctx, done, err := b.use(ctx)
	if err != nil {
		return err
	}
	defer done()
	var owner fstree.Owner
	if b.settings.User != "" {
		user, err := LookupUser(ctx, b.machine, b.settings.User)
		if err != nil {
			return err
		}
		owner = fstree.Owner{UID: user.Uid, GID: user.Gid}
	}
	b.still.RLock()
	defer b.still.RUnlock()
	if err := b.machine.CopyIn(ctx, owner, entries); err != nil {
		return fmt.Errorf("copy into the sandbox: %w", err)
	}
	return nil
}

// CopyOut is container.Archiver.CopyOut.
func (b *Box) CopyOut(ctx context.Context, p string, archive io.Writer) error {
	ctx, done, err := b.use(ctx)
	if err != nil {
		return err
	}
	defer done()
	p = b.abs(p)
	return explainMissing(p, tarstream.Write(archive, tarstream.Plain, func(sink fstree.Sink) error {
		sink = fstree.Moved(sink, path.Base(fstree.Rel(p)))
		return b.machine.CopyOut(ctx, p, func(e fstree.Entry, content io.Reader) error {
			if err := ctx.Err(); err != nil {
				return err
			}
			return sink(e, ctxio.Reader(ctx, content))
		})
	}))
}

// CaptureFiles is container.Backend.CaptureFiles.
func (b *Box) CaptureFiles(ctx context.Context, paths []string) ([]container.CapturedFile, error) {
	ctx, done, err := b.use(ctx)
	if err != nil {
		return nil, err
	}
	defer done()
	files := make([]container.CapturedFile, len(paths))
	room := int64(container.MaxCaptureBytes)
	for i, p := range paths {
		content, err := readFile(ctx, b.machine, b.abs(p), room)
		if err != nil {
			return nil, explainMissing(b.abs(p), err)
		}
		files[i] = container.CapturedFile{Path: p, Content: content}
		room -= int64(len(content))
	}
	return files, nil
}

func readFile(ctx context.Context, m FileReader, p string, limit int64) (data []byte, err error) {
	err = m.CopyOut(ctx, p, func(e fstree.Entry, content io.Reader) error {
		switch {
		case e.Kind != fstree.File || e.Path != ".":
			return invalid("%q is not a regular file", p)
		case e.Size < 0 || e.Size > limit:
			return invalid("%q holds %d bytes, more than the %d that may be read into memory; stream it with CopyOut", p, e.Size, limit)
		}
		data = make([]byte, e.Size)
		_, err := io.ReadFull(content, data)
		return err
	})
	return data, err
}

func explainMissing(p string, err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return fault.Newf(container.ErrInvalid, "%q in the sandbox: %w", p, fs.ErrNotExist)
	}
	return err
}
