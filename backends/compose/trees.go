package compose

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/compose-spec/compose-go/v2/types"
	"github.com/docker/docker/api/types/mount"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/state"
)

// tree is a part of a lab's files with a chain of its own: a container's, or a named volume.
type tree struct {
	// volume is empty for a container's own files.
	volume string
	// member is the container through which the files are reached, at root.
	member *member
	root   string
	// foreign lists the mount points below root, relative to it, that hold something else.
	foreign []string
	exclude fstree.Filter
	chain   sandbox.Chain
}

func (t *tree) String() string {
	if t.volume != "" {
		return "volume " + t.volume
	}
	return "service " + t.member.name
}

func (t *tree) source() fstree.Source { return t.member.Source(t.root, t.exclude) }

// findTrees divides the lab's files up, so that each is in one tree at most.
func (l *lab) findTrees(d *definition) {
	// A volume is reached through the first container that can write to all of it.
	named := map[string]bool{} // by the daemon's name
	for _, m := range l.memberList() {
		for _, v := range l.project.Services[m.service].Volumes {
			volume, declared := l.project.Volumes[v.Source]
			whole := v.Type == types.VolumeTypeVolume && !v.ReadOnly && (v.Volume == nil || v.Volume.Subpath == "")
			if declared && !named[volume.Name] && (whole || bool(volume.External)) {
				if named[volume.Name] = true; !volume.External {
					l.trees = append(l.trees, &tree{volume: v.Source, member: m, root: path.Clean(v.Target), chain: sandbox.Chain{Layers: l.saved.Volumes[v.Source]}})
				}
			}
		}
	}
	for _, m := range l.memberList() {
		l.trees = append(l.trees, &tree{member: m, root: "/", chain: sandbox.Chain{Layers: l.saved.Containers[m.name].Layers}})
	}
	for _, t := range l.trees {
		var others []string
		for _, point := range t.member.mounts {
			if point.Type != mount.TypeVolume || named[point.Name] || !point.RW {
				others = append(others, point.Destination)
			}
		}
		for _, f := range d.Files[t.member.service] {
			others = append(others, f.Path)
		}
		t.setExclusions(others, sandbox.Excludes(&l.manifest.Settings))
	}
}

// setExclusions makes paths and patterns, which are the container's, relative to the tree's root.
func (t *tree) setExclusions(paths []string, patterns fstree.Filter) {
	t.exclude = fstree.Filter{Foreign: t.rebase(patterns.Foreign), Unsaved: t.rebase(patterns.Unsaved)}
	root := fstree.Rel(t.root)
	for _, p := range paths {
		if p = fstree.Rel(path.Clean(p)); fstree.Below(p, root) {
			t.foreign = append(t.foreign, fstree.Rebase(p, root, "."))
			t.exclude.Foreign = append(t.exclude.Foreign, fstree.Literal(fstree.Rebase(p, root, "/")))
		}
	}
}

// rebase returns the patterns that match within the tree what the given ones match in its container.
func (t *tree) rebase(patterns fstree.Excludes) (rebased fstree.Excludes) {
	root := fstree.Rel(t.root)
	depth := len(strings.FieldsFunc(t.root, func(r rune) bool { return r == '/' }))
	for _, pattern := range patterns {
		if !path.IsAbs(pattern) || depth == 0 {
			rebased = append(rebased, pattern)
			continue
		}
		names, rootNames := strings.Split(pattern[1:], "/"), strings.Split(root, "/")
		shared := min(len(names), depth)
		if matches, _ := path.Match(path.Join(names[:shared]...), path.Join(rootNames[:shared]...)); !matches {
			continue
		}
		rebased = append(rebased, "/"+cmp.Or(path.Join(names[shared:]...), "*"))
	}
	return rebased
}

func (t *tree) restore(ctx context.Context, blobs state.Blobs) error {
	if len(t.chain.Layers) == 0 {
		return nil
	}
	err := t.member.Apply(ctx, t.root, func(sink fstree.Sink) error {
		return sandbox.Merged(ctx, blobs, t.chain.Layers)(func(e fstree.Entry, content io.Reader) error {
			// A directory can be renamed with a bind mount inside. Replacing it now would empty the host's.
			if slices.ContainsFunc(t.foreign, func(p string) bool { return fstree.Within(p, e.Path) }) {
				if e.Opaque = false; e.Kind != fstree.Dir {
					return nil
				}
			}
			return sink(e, content)
		})
	})
	if err != nil {
		return fmt.Errorf("restore %s: %w", t, err)
	}
	return nil
}

// begin takes the first scan. A new volume gets none, so that its first layer
// has all of it: which image seeds a shared volume is a matter of chance.
func (t *tree) begin(ctx context.Context) error {
	if t.volume != "" && len(t.chain.Layers) == 0 {
		return nil
	}
	if err := t.chain.Begin(ctx, t.source()); err != nil {
		return fmt.Errorf("scan %s: %w", t, err)
	}
	return nil
}
