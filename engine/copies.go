package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/gitrepo"
	"github.com/belay-run/belay/internal/hostfs"
	"github.com/belay-run/belay/internal/ignore"
	"github.com/belay-run/belay/internal/tarstream"
	"github.com/belay-run/belay/internal/workflow"
	"github.com/belay-run/belay/state/snapshot"
)

const ignoreFile = ".belayignore"

func copySource(wf *workflow.Workflow, c workflow.Copy, scope *workflow.Scope) (source string, isDir bool, err error) {
	if source, err = c.From.Render(scope); err != nil {
		return "", false, err
	}
	if source == "" {
		return "", false, c.From.Pos.Errorf("a copy's source cannot be empty; for the workflow's own directory, write .")
	}
	if source, err = filepath.Abs(hostfs.Beside(wf.File, source)); err != nil {
		return "", false, err
	}
	info, err := os.Stat(source)
	if err != nil {
		return "", false, c.From.Pos.Errorf("cannot copy %s: %v; the path is relative to the workflow's file", source, errors.Unwrap(err))
	}
	return source, info.IsDir(), nil
}

func findCopy(packed []packedCopy, c workflow.Copy) int {
	return slices.IndexFunc(packed, func(p packedCopy) bool { return p.Repo == nil && p.From == c.From.Source && p.To == c.To })
}

// packCopies stores the workflow's copies and repos, as they are now, unless they are in packed already.
func (e *Engine) packCopies(ctx context.Context, wf *workflow.Workflow, scope *workflow.Scope, packed []packedCopy) ([]packedCopy, error) {
	for _, c := range wf.Copies() {
		if findCopy(packed, c) >= 0 {
			continue
		}
		archive, err := e.pack(ctx, wf, c, scope)
		if err != nil {
			return nil, err
		}
		packed = append(packed, packedCopy{From: c.From.Source, To: c.To, Archive: archive})
	}
	return e.packRepos(ctx, wf, scope, packed)
}

func (e *Engine) pack(ctx context.Context, wf *workflow.Workflow, c workflow.Copy, scope *workflow.Scope) (archive snapshot.Layer, err error) {
	source, isDir, err := copySource(wf, c, scope)
	if err != nil {
		return archive, err
	}
	e.observe(Event{Kind: EventBusy, Message: "reading " + source})
	to := c.To
	var filter hostfs.Filter
	check := new(gitrepo.CopyCheck)
	if isDir {
		check = gitrepo.NewCopyCheck(ctx, source)
		if filter, err = e.ignoreFilter(wf, source); err != nil {
			return archive, err
		}
	} else if strings.HasSuffix(to, "/") {
		to += filepath.Base(source)
	}
	// With the paths and owner that a snapshot will give them, the two share most of their parts.
	entries := func(sink fstree.Sink) error {
		sink = fstree.Moved(sink, fstree.Rel(path.Clean(to)))
		return hostfs.Walk(ctx, source, filter)(func(e fstree.Entry, content io.Reader) error {
			check.See(ctx, e)
			e.Owner = fstree.Owner{}
			return sink(e, content)
		})
	}
	err = ctxio.Pipe(
		func(w io.Writer) error {
			err := tarstream.Write(w, tarstream.Plain, entries)
			if errors.Is(err, fs.ErrPermission) {
				err = c.From.Pos.Errorf("cannot copy: %v; make it readable, or list it in %s", err, ignoreFile)
			}
			return err
		},
		func(r io.Reader) (err error) {
			archive, err = snapshot.WriteLayer(ctx, e.Store.Blobs(), r, nil, 0)
			return err
		})
	for _, warning := range check.Warnings() {
		e.warnf("the copy of %s %s", source, warning)
	}
	return archive, err
}

// storeEntries stores files of the host as one archive, for a sandbox to unpack.
func (e *Engine) storeEntries(ctx context.Context, entries fstree.Stream) (archive snapshot.Layer, err error) {
	err = ctxio.Pipe(
		func(w io.Writer) error { return tarstream.Write(w, tarstream.Plain, entries) },
		func(r io.Reader) (err error) {
			archive, err = snapshot.WriteLayer(ctx, e.Store.Blobs(), r, nil, 0)
			return err
		})
	return archive, err
}

// ignoreFilter applies the ignore files beside the workflow and at the top of
// source, as git would apply its own. It also leaves out the state directory.
func (e *Engine) ignoreFilter(wf *workflow.Workflow, source string) (hostfs.Filter, error) {
	home, err := filepath.Abs(filepath.Dir(wf.File))
	if err != nil {
		return nil, err
	}
	var matcher ignore.Matcher
	for _, dir := range slices.Compact([]string{home, source}) {
		text, err := ignore.ReadFile(filepath.Join(dir, ignoreFile))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, invalid("%w", err)
		}
		// For a source that is not below it, the workflow's file applies as if it were the source's own.
		if !fstree.Within(fstree.Rel(source), fstree.Rel(dir)) {
			dir = source
		}
		matcher.Add(fstree.Rel(dir), text)
	}
	store, err := os.Stat(e.Store.Home())
	if err != nil {
		return nil, err
	}
	return func(p string, isDir bool) (bool, error) {
		p = filepath.Join(source, p)
		ignored := matcher.Ignores(fstree.Rel(p), isDir)
		if !isDir {
			return !ignored, nil
		}
		if info, err := os.Lstat(p); ignored || err == nil && os.SameFile(info, store) {
			return false, fs.SkipDir
		}
		return true, nil
	}, nil
}

// copyIn unpacks the files that were stored for copies when the run started.
func (x *execution) copyIn(ctx context.Context, h container.Handle, copies []workflow.Copy) error {
	for _, c := range copies {
		x.busy("copying %s", c.From.Source)
		packed := x.run.start.Copies
		i := findCopy(packed, c)
		if i < 0 {
			return fmt.Errorf("the run has no record of the files of %s", c.From.Source)
		}
		archive, err := packed[i].Archive.Open(ctx, x.blobs)
		if err == nil {
			dir := "."
			if path.IsAbs(c.To) {
				dir = "/"
			}
			err = errors.Join(x.backend.CopyIn(ctx, h, dir, archive), archive.Close())
		}
		if err != nil {
			return fmt.Errorf("copy %s to %s: %w", c.From.Source, c.To, err)
		}
	}
	return nil
}
