package engine

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/suggest"
	"github.com/belay-run/belay/internal/tarstream"
)

// Point names the files of a run after one of its steps.
type Point struct {
	Run, Step string
	// Sandbox, which may be "lab:service", defaults to where the step ran, or to the only one.
	Sandbox string
	// Backend, for what needs a sandbox, defaults to the one that the run used last.
	Backend string
}

// place is what a Point means.
type place struct {
	step             *Step
	sandbox, service string
	ref              container.SnapshotRef
}

// locate fills in as much as it can, even with an error.
func (r *Run) locate(at Point) (p place, err error) {
	if p.step, err = r.Step(at.Step); err != nil {
		return p, err
	}
	step := p.step
	if p.sandbox, p.service, _ = strings.Cut(at.Sandbox, ":"); at.Sandbox == "" {
		p.sandbox, p.service = step.Sandbox, step.Service
	}
	files := step.Snapshots
	if step.asks() {
		files = step.from
	} else if !step.Status.committed() && files == nil {
		return p, invalid("step %s is %s, and has saved no files; choose an earlier step", step.ID, step.Status)
	}
	names := slices.Sorted(maps.Keys(r.Images))
	// A step that has no sandbox of its own means the only one that was used inside it, or else before it.
	used := step.sandboxesInside(nil)
	if len(used) == 0 {
		used = slices.Collect(maps.Keys(files))
	}
	switch {
	case p.sandbox == "" && len(used) == 1:
		p.sandbox = used[0]
	case p.sandbox == "" && len(names) == 1:
		p.sandbox = names[0]
	case !slices.Contains(names, p.sandbox):
		return p, invalid("name a sandbox of the run with --sandbox; %s", suggest.Hint(p.sandbox, names))
	}
	if p.ref = cmp.Or(files[p.sandbox], r.initial[p.sandbox]); p.ref == "" {
		return p, invalid("there is no snapshot of sandbox %s at step %s: it takes none, or had not started; only captured files are kept", p.sandbox, step.ID)
	}
	return p, nil
}

func (s *Step) sandboxesInside(names []string) []string {
	for _, child := range s.children {
		if names = child.sandboxesInside(names); child.Sandbox != "" && !slices.Contains(names, child.Sandbox) {
			names = append(names, child.Sandbox)
		}
	}
	return names
}

// CopyOut is container.Archiver.CopyOut for the files at a point. A file that
// the step captured is found by the name that it was captured under, even if
// snapshots leave it out.
func (e *Engine) CopyOut(ctx context.Context, at Point, p string, archive io.Writer) error {
	run, err := e.Inspect(ctx, at.Run)
	if err != nil {
		return err
	}
	where, err := run.locate(at)
	if err == nil {
		err = e.visit(ctx, run, at.Backend, where, true, func(backend Backend, h container.Handle) error {
			return backend.CopyOut(ctx, h, p, archive)
		})
	}
	// Nothing has been written when the cause is one of these.
	if step := where.step; step != nil && errors.Is(err, container.ErrInvalid) && where.sandbox == step.Sandbox {
		if i := slices.IndexFunc(step.Captures, func(c Capture) bool { return path.Clean(c.Path) == path.Clean(p) }); i >= 0 {
			return e.copyCapture(ctx, step.Captures[i], step.lastAttempt().Ended, archive)
		}
	}
	return err
}

func (e *Engine) copyCapture(ctx context.Context, c Capture, taken time.Time, archive io.Writer) error {
	blob, err := e.Store.Blobs().Open(ctx, c.Digest)
	if err != nil {
		return err
	}
	defer blob.Close()
	return tarstream.Write(archive, tarstream.Plain, func(sink fstree.Sink) error {
		meta := fstree.Meta{Kind: fstree.File, Mode: 0o644, Size: c.Size, ModTime: fstree.TimeOf(taken)}
		if err := sink(fstree.Entry{Path: path.Base(c.Path), Meta: meta}, blob); err != nil {
			return err
		}
		_, err := io.Copy(io.Discard, blob) // the store's verdict comes at the end
		return err
	})
}
