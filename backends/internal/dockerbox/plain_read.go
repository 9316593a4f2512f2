package dockerbox

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"strings"

	cerrdefs "github.com/containerd/errdefs"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/tarstream"
)

// archiveAPI is Access through the daemon's archive calls, and the image's sh
// for what those cannot do.
type archiveAPI struct{ m *Machine }

func (*archiveAPI) Close() {}

// stat describes what p leads to, or fails with fs.ErrNotExist.
func (a *archiveAPI) stat(ctx context.Context, p string) (resolved string, mode fs.FileMode, err error) {
	cli := a.m.daemon.Client
	st, err := cli.ContainerStatPath(ctx, a.m.ID, p)
	if err == nil && st.Mode&fs.ModeSymlink != 0 {
		if p = st.LinkTarget; a.onTmpfs(p) {
			return p, 0, nil
		}
		st, err = cli.ContainerStatPath(ctx, a.m.ID, p)
	}
	if cerrdefs.IsNotFound(err) {
		if _, err := cli.ContainerInspect(ctx, a.m.ID); err != nil {
			return "", 0, a.m.daemon.Classify("look for "+p, err)
		}
		return "", 0, &fs.PathError{Op: "stat", Path: p, Err: fs.ErrNotExist}
	}
	return p, st.Mode, a.m.daemon.Classify("look for "+p, err)
}

func (a *archiveAPI) HasFile(ctx context.Context, paths []string) (bool, error) {
	for _, p := range paths {
		if p == a.m.shell {
			return true, nil
		}
		if _, mode, err := a.stat(ctx, p); err == nil && mode.IsRegular() {
			return true, nil
		} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return false, err
		}
	}
	return false, nil
}

// onTmpfs reports whether the archive calls would see something other than commands do at p.
func (a *archiveAPI) onTmpfs(p string) bool {
	for _, mount := range append([]string{"/dev"}, a.m.Tmpfs...) {
		if fstree.Within(fstree.Rel(p), fstree.Rel(mount)) {
			return true
		}
	}
	return false
}

const archiveScript = `
if [ -d "$1" ]; then cd "$1" && exec tar -cf - .; fi
if [ -e "$1" ]; then cd "${1%/*}" && exec tar -chf - "./${1##*/}"; fi
exit 44`

func (a *archiveAPI) CopyOut(ctx context.Context, p string, sink fstree.Sink) (err error) {
	if !a.onTmpfs(p) {
		if p, _, err = a.stat(ctx, p); err != nil {
			return err
		}
	}
	if !a.onTmpfs(p) {
		return a.get(ctx, p, sink)
	}
	return ctxio.Pipe(
		func(w io.Writer) error {
			code, err := a.script(ctx, "read from a tmpfs", archiveScript, []string{p}, nil, w)
			if code == 44 {
				err = &fs.PathError{Op: "open", Path: p, Err: fs.ErrNotExist}
			}
			return err
		},
		func(r io.Reader) error { return tarstream.Read(r, tarstream.Plain)(fromTop(sink)) })
}

// get streams what is at p, without following a link there, in one request.
func (a *archiveAPI) get(ctx context.Context, p string, sink fstree.Sink) error {
	body, _, err := a.m.daemon.Client.CopyFromContainer(ctx, a.m.ID, p)
	if err != nil {
		return a.m.daemon.Classify("read "+p, err)
	}
	defer body.Close()
	return tarstream.Read(body, tarstream.Plain)(fromTop(sink))
}

// fromTop returns a sink that renames the first entry to ".", and the rest to match.
func fromTop(sink fstree.Sink) fstree.Sink {
	var top string
	return func(e fstree.Entry, content io.Reader) error {
		if top == "" {
			top = e.Path
		}
		return fstree.Renamed(sink, top, ".")(e, content)
	}
}

func (a *archiveAPI) Source(root string, exclude fstree.Filter) fstree.Source {
	return &archiveSource{a, root, exclude}
}

type archiveSource struct {
	*archiveAPI
	root    string
	exclude fstree.Filter
}

// Scan reads every file, since an archive has nothing else that shows a change for sure.
func (s *archiveSource) Scan(ctx context.Context, _ *fstree.Node) (*fstree.Node, error) {
	dirs, files := map[string]*fstree.Node{}, map[string]*fstree.Node{}
	buf := make([]byte, 64<<10)
	var omitted omitter
	err := s.get(ctx, s.root, func(e fstree.Entry, content io.Reader) error {
		n := &fstree.Node{Name: path.Base(e.Path), Meta: e.Meta, Unsure: true}
		switch e.Kind {
		case fstree.File:
			summer := fstree.NewSummer()
			if _, err := io.CopyBuffer(summer, content, buf); err != nil {
				return err
			}
			n.SetSum(summer.Sum())
			fallthrough
		case fstree.Symlink, fstree.FIFO:
			n.Stamp.Ino = uint64(len(files))
			files[e.Path] = n // even if it is left out: another name for it may not be
		case fstree.Hardlink:
			first := files[e.Target]
			if first == nil {
				return nil
			}
			first.Linked = true
			*n = *first
			n.Name = path.Base(e.Path)
		default: // no content
		}
		switch parent := dirs[path.Dir(e.Path)]; {
		case e.Path == ".":
		case parent == nil:
			omitted.add(e.Path, n)
			return nil
		case s.exclude.Foreign.Match(e.Path):
			return nil
		case s.exclude.Unsaved.Match(e.Path):
			omitted.begin(e.Path, parent, n)
			return nil
		default:
			parent.SetChild(n)
		}
		if e.Kind == fstree.Dir {
			n.Linked, dirs[e.Path] = true, n // it may turn out to hold a link
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return dirs["."], dirs["."].Check()
}

var (
	errAllRead  = errors.New("all read")
	errOnlyLink = errors.New("the content went by under another name")
)

// Read makes one request for each child of the root that holds any of the files.
func (s *archiveSource) Read(ctx context.Context, paths []string, fn func(int, io.Reader) error) error {
	next := 0
	return s.readBelow(ctx, ".", paths, func(content io.Reader) error {
		next++
		return fn(next-1, content)
	})
}

func (s *archiveSource) readBelow(ctx context.Context, dir string, paths []string, fn func(io.Reader) error) error {
	for len(paths) > 0 {
		name, _, _ := strings.Cut(fstree.Rebase(paths[0], dir, "."), "/")
		n := 1
		for n < len(paths) && fstree.Within(paths[n], fstree.Join(dir, name)) {
			n++
		}
		if err := s.readTogether(ctx, paths[:n], fn); err != nil {
			return err
		}
		paths = paths[n:]
	}
	return nil
}

// readTogether fetches the smallest subtree that holds all of paths.
func (s *archiveSource) readTogether(ctx context.Context, paths []string, fn func(io.Reader) error) error {
	top := paths[0]
	for !fstree.Within(paths[len(paths)-1], top) {
		top = path.Dir(top)
	}
	err := s.get(ctx, path.Join(s.root, top), func(e fstree.Entry, content io.Reader) error {
		switch {
		case path.Join(top, e.Path) != paths[0]:
			return nil
		case e.Kind == fstree.Hardlink:
			return errOnlyLink
		}
		if err := fn(content); err != nil {
			return err
		}
		if paths = paths[1:]; len(paths) == 0 {
			return errAllRead
		}
		return nil
	})
	switch {
	case errors.Is(err, errAllRead):
		return nil
	case errors.Is(err, errOnlyLink): // to an excluded file, which a narrower request leaves out
		return s.readBelow(ctx, top, paths, fn)
	case err == nil:
		return fmt.Errorf("Docker's archive of %q lacks %q", top, paths[0]) //nolint:staticcheck // a proper noun
	}
	return err
}
