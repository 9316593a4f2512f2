package dockerbox

import (
	"context"
	"errors"
	"io"
	"path"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/guest"
)

func (s *sidecar) Give(ctx context.Context, gift fstree.Gift) error {
	return s.with(ctx, func(c *guest.Sidecar) error { return c.Give(ctx, gift) })
}

// Give has the daemon unpack the directory over itself, which sets its owner and keeps its contents.
func (a *archiveAPI) Give(ctx context.Context, gift fstree.Gift) error {
	resolved, _, err := a.stat(ctx, gift.Dir)
	if err != nil || resolved == "/" || a.onTmpfs(resolved) {
		return err
	}
	var meta fstree.Meta
	err = a.get(ctx, resolved, func(e fstree.Entry, _ io.Reader) error {
		meta = e.Meta
		return errAllRead
	})
	if !errors.Is(err, errAllRead) {
		return err
	}
	meta, changed := gift.Apply(resolved, meta)
	if !changed {
		return nil
	}
	return a.m.daemon.Put(ctx, a.m.ID, path.Dir(resolved), false, func(sink fstree.Sink) error {
		return sink(fstree.Entry{Path: path.Base(resolved), Meta: meta}, nil)
	})
}
