package engine

import (
	"cmp"
	"context"
	"io"
	"maps"
	"os"
	"path"
	"slices"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine/internal/delta"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/tarstream"
	"github.com/belay-run/belay/state/snapshot"
)

// DiffOptions narrows down a comparison.
type DiffOptions struct {
	// Since is the step whose files to compare with, or Beginning. By default they
	// are those that the point's own step began with.
	Since string
	// Dir leaves out what is not below it. For a patch it defaults to the top of the sandbox's repo, or else
	// to the working directory.
	Dir string
	// CurrentDir, if set, is the directory of the host in which "git apply" is to take a patch. If that is in a
	// checkout, the patch's paths start at the top of the checkout, as git needs.
	CurrentDir string
}

// Beginning is the DiffOptions.Since that means the files before any step ran.
const Beginning = "^"

// Change is a path that differs between two points. A time alone is no difference.
type Change struct {
	Path string `json:"path"`
	// Volume is set if the path is in one of a lab's named volumes.
	Volume string `json:"volume,omitempty"`
	// Op is "added", "modified" or "deleted".
	Op  string `json:"op"`
	Dir bool   `json:"dir,omitempty"`
}

// Diff lists what a step changed.
func (e *Engine) Diff(ctx context.Context, at Point, opts DiffOptions) ([]Change, error) {
	c, err := e.newComparison(ctx, at, opts)
	if err != nil {
		return nil, err
	}
	stacks := map[string]delta.Stack{"": c.stack}
	if c.after.Lab != nil && opts.Dir == "" {
		for name, layers := range c.after.Lab.Volumes {
			stacks[name] = e.stackOf(ctx, c.before.Lab.Volumes[name], layers)
		}
	}
	changes := []Change{}
	for _, volume := range slices.Sorted(maps.Keys(stacks)) {
		found, err := delta.Compare(stacks[volume], c.dir(cmp.Or(opts.Dir, "/")), nil)
		if err != nil {
			return nil, err
		}
		for _, d := range found {
			change := Change{Path: fstree.Abs(d.Path), Volume: volume, Op: "modified", Dir: cmp.Or(d.New, d.Old).Kind == fstree.Dir}
			if d.Old == nil {
				change.Op = "added"
			} else if d.New == nil {
				change.Op = "deleted"
			}
			changes = append(changes, change)
		}
	}
	return changes, nil
}

// Patch writes what a step changed as a patch for "git apply", with paths relative to opts.Dir.
// It leaves out the files that git would ignore.
func (e *Engine) Patch(ctx context.Context, at Point, opts DiffOptions, w io.Writer) error {
	c, err := e.newComparison(ctx, at, opts)
	if err != nil {
		return err
	}
	spool, err := e.tempFile()
	if err != nil {
		return err
	}
	defer spool.Close()
	if err := os.Remove(spool.Name()); err != nil {
		return err
	}
	dir := c.patchDir(opts.Dir)
	changes, err := delta.Compare(c.stack, dir, spool)
	if err != nil {
		return err
	}
	changes, err = e.withoutIgnored(ctx, c, changes, dir)
	if err != nil {
		return err
	}
	e.placeForGit(c, changes, dir, opts)
	return delta.WritePatch(w, changes, ".")
}

type comparison struct {
	run           *Run
	where         place
	before, after *snapshot.Manifest
	// files has the layers before and after, which lie on those of image.
	files   [2]rootfs
	image   []fstree.Stream
	stack   delta.Stack
	workdir string
}

func (c *comparison) dir(p string) string {
	if !path.IsAbs(p) {
		p = path.Join("/", c.workdir, p)
	}
	return fstree.Rel(path.Clean(p))
}

func (e *Engine) newComparison(ctx context.Context, at Point, opts DiffOptions) (*comparison, error) {
	run, err := e.Inspect(ctx, at.Run)
	if err != nil {
		return nil, err
	}
	where, err := run.locate(at)
	if err != nil {
		return nil, err
	}
	since, err := run.since(where, opts.Since)
	if err != nil {
		return nil, err
	}
	c := &comparison{run: run, where: where}
	files := &c.files
	for i, side := range []struct {
		ref      container.SnapshotRef
		manifest **snapshot.Manifest
	}{{since, &c.before}, {where.ref, &c.after}} {
		if *side.manifest, err = snapshot.Load(ctx, e.Store.Blobs(), side.ref); err != nil {
			return nil, err
		}
		if files[i], err = rootfsOf(*side.manifest, where.service); err != nil {
			return nil, err
		}
	}
	c.stack, c.workdir = e.stackOf(ctx, files[0].layers, files[1].layers), c.after.Settings.Workdir
	if len(c.stack.Old)+len(c.stack.New) == 0 {
		return c, nil
	}
	base, err := e.baseImage(ctx, run, at.Backend, files[1].image)
	if base != nil {
		c.image = base.Layers(ctx, e.Store.Blobs())
		c.stack.Shared = slices.Concat(c.image, c.stack.Shared)
		c.workdir = cmp.Or(c.workdir, base.Config.Config.WorkingDir)
	}
	return c, err
}

// since returns the snapshot that a comparison starts from.
func (r *Run) since(where place, step string) (container.SnapshotRef, error) {
	switch step {
	case Beginning:
		return r.initial[where.sandbox], nil
	case "":
		if where.step.Status == Skipped {
			return where.ref, nil
		}
		return cmp.Or(where.step.from[where.sandbox], r.initial[where.sandbox]), nil
	}
	earlier, err := r.locate(Point{Step: step, Sandbox: where.sandbox})
	return earlier.ref, err
}

func (e *Engine) stackOf(ctx context.Context, old, current []snapshot.Layer) delta.Stack {
	shared := 0
	for shared < min(len(old), len(current)) && old[shared] == current[shared] {
		shared++
	}
	streams := func(layers []snapshot.Layer) (all []fstree.Stream) {
		for _, layer := range layers {
			all = append(all, tarstream.Open(func() (io.ReadCloser, error) { return layer.Open(ctx, e.Store.Blobs()) }, tarstream.Layer))
		}
		return all
	}
	return delta.Stack{Shared: streams(old[:shared]), Old: streams(old[shared:]), New: streams(current[shared:])}
}
