package engine

import (
	"context"
	"slices"

	"github.com/belay-run/belay/engine/internal/reach"
	"github.com/belay-run/belay/state"
)

// use is the blobs that one record names. Its step is empty if they are the whole run's.
type use struct {
	step  string
	blobs []*reach.Node
}

// usesOf lists what a run's records refer to. It must know every record that names a blob.
func usesOf(ctx context.Context, graph *reach.Graph, records []state.Record) (uses []use, err error) {
	for queue := slices.Clone(records); len(queue) > 0; queue = queue[1:] {
		data, err := decodeRecord(&queue[0])
		if err != nil {
			return uses, err
		}
		u := use{step: stepOf(data)}
		switch data := data.(type) {
		case *runStarted:
			queue = slices.Insert(queue, 1, data.Inherited...)
			for _, c := range data.Copies {
				u.blobs = append(u.blobs, graph.Layer(ctx, c.Archive))
			}
		case *imagePinned:
			u.blobs = append(u.blobs, graph.Image(ctx, data.Image))
		case *sandboxSetUp:
			u.blobs = append(u.blobs, graph.Snapshot(ctx, data.Snapshot))
		case *sandboxCreated:
			u.blobs = append(u.blobs, graph.Snapshot(ctx, data.Snapshot))
		case *stepStarted:
			u.blobs = snapshotNodes(ctx, graph, data.From)
		case *stepEnded:
			u.blobs = append(snapshotNodes(ctx, graph, data.Snapshots), graph.Leaf(data.Log))
			for _, c := range data.Captures {
				u.blobs = append(u.blobs, graph.Leaf(c.Digest))
			}
		case *processEnded:
			u.blobs = append(u.blobs, graph.Leaf(data.Log))
		case *runStopped:
			u.blobs = append(u.blobs, graph.Leaf(data.Log))
		}
		uses = append(uses, u)
	}
	return uses, nil
}

func snapshotNodes(ctx context.Context, graph *reach.Graph, files snapshots) (nodes []*reach.Node) {
	for _, ref := range files {
		nodes = append(nodes, graph.Snapshot(ctx, ref))
	}
	return nodes
}
