package local

import (
	"context"
	"io"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/rootfs"
	"github.com/belay-run/belay/internal/tarstream"
	"github.com/belay-run/belay/state/snapshot"
)

// restoration is how a snapshot's files get into a new sandbox.
//
// Root stacks them as lower layers, which takes no time. In a user namespace,
// overlayfs neither renames a lower directory nor keeps the inode number of a
// lower file that is written to. There they are written to the upper directory,
// which is where the live sandbox had them.
type restoration struct {
	stacked []host.Layer
	// written is nil if there is nothing to write.
	written fstree.Stream
}

func (b *Backend) restorationOf(ctx context.Context, layers []snapshot.Layer) restoration {
	if len(layers) > 0 && !host.IDs().Whole() {
		return restoration{written: host.IDs().WithKnownOwners(sandbox.Merged(ctx, b.blobs, layers), b.warnOnce)}
	}
	var r restoration
	for _, layer := range layers {
		entries := func(ctx context.Context) fstree.Stream {
			return tarstream.Open(func() (io.ReadCloser, error) { return layer.Open(ctx, b.blobs) }, tarstream.Layer)
		}
		r.stacked = append(r.stacked, host.Layer{Key: "snapshot-" + layer.Digest.Encoded(), Entries: entries})
	}
	return r
}

// finish does what mounting the overlay of stack, whose top is r.stacked, leaves undone.
func (r restoration) finish(merged *rootfs.Root, stack host.Stack) error {
	saved := stack[len(stack)-len(r.stacked):]
	for _, layer := range saved {
		if err := layer.Relink(merged); err != nil {
			return err
		}
	}
	if host.IDs().Whole() {
		if err := stack.LiftDeep(merged); err != nil {
			return err
		}
	}
	if err := setRootMeta(merged, saved); err != nil {
		return err
	}
	if r.written == nil {
		return nil
	}
	return merged.Apply(remakingOpaqueDirs(r.written))
}

// setRootMeta gives the root its metadata, which an overlay takes from the upper directory alone.
func setRootMeta(merged *rootfs.Root, saved host.Stack) error {
	root := fstree.Meta{Kind: fstree.Dir, Mode: 0o755}
	if len(saved) > 0 {
		top, err := rootfs.Open(saved[len(saved)-1].Files())
		if err != nil {
			return err
		}
		defer top.Close()
		if root, err = top.Meta(); err != nil {
			return err
		}
	}
	return merged.Apply(func(sink fstree.Sink) error { return sink(fstree.Entry{Path: ".", Meta: root}, nil) })
}

// remakingOpaqueDirs deletes each opaque directory before it is made. One that
// was only emptied would stay merged with the image's.
func remakingOpaqueDirs(layer fstree.Stream) fstree.Stream {
	return func(sink fstree.Sink) error {
		return layer(func(e fstree.Entry, content io.Reader) error {
			if e.Kind == fstree.Dir && e.Opaque && e.Path != "." {
				if err := sink(fstree.Entry{Path: e.Path, Meta: fstree.Meta{Kind: fstree.Whiteout}}, nil); err != nil {
					return err
				}
			}
			return sink(e, content)
		})
	}
}
