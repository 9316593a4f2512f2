// Package reach follows the references between blobs.
package reach

import (
	"context"
	"errors"

	"github.com/distribution/reference"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/image"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/internal/labfile"
	"github.com/belay-run/belay/state"
	"github.com/belay-run/belay/state/snapshot"
)

// Node is a blob, with what it refers to. A nil one is no blob at all.
type Node struct {
	Digest digest.Digest
	Refs   []*Node
	// Optional is set for what can be fetched again, and so may be absent, as may all below it.
	Optional bool
	// Err says why Refs is not known.
	Err error
}

// Graph reads each blob that refers to others once. It is not safe for concurrent use.
type Graph struct {
	blobs state.Blobs
	nodes map[key]*Node
}

// key has the role, since a step may capture a file that is also a manifest.
type key struct {
	role string
	d    digest.Digest
}

// New returns a graph that has read nothing yet.
func New(blobs state.Blobs) *Graph { return &Graph{blobs, map[key]*Node{}} }

func (g *Graph) node(role string, d digest.Digest, read func() ([]*Node, error)) *Node {
	if d == "" {
		return nil
	}
	n := g.nodes[key{role, d}]
	if n == nil {
		n = &Node{Digest: d}
		g.nodes[key{role, d}] = n
	} else if n.Err == nil {
		return n
	}
	// What could not be read may have been stored since.
	n.Refs, n.Err = read()
	return n
}

// Leaf returns a blob that refers to none.
func (g *Graph) Leaf(d digest.Digest) *Node {
	return g.node("leaf", d, func() ([]*Node, error) { return nil, nil })
}

// Layer returns a layer's index.
func (g *Graph) Layer(ctx context.Context, layer snapshot.Layer) *Node {
	return g.node("layer", layer.Digest, func() (refs []*Node, err error) {
		parts, err := layer.Parts(ctx, g.blobs)
		for _, part := range parts {
			refs = append(refs, g.Leaf(part.Digest))
		}
		return refs, err
	})
}

// Snapshot returns a snapshot's manifest.
func (g *Graph) Snapshot(ctx context.Context, ref container.SnapshotRef) *Node {
	return g.node("snapshot", digest.Digest(ref), func() ([]*Node, error) {
		m, err := snapshot.Load(ctx, g.blobs, ref)
		if err != nil {
			return nil, err
		}
		refs := []*Node{g.Image(ctx, m.Image)}
		for _, chain := range m.Chains() {
			for _, layer := range chain {
				refs = append(refs, g.Layer(ctx, layer))
			}
		}
		return refs, nil
	})
}

// Image returns what the store holds for a pinned image or lab.
func (g *Graph) Image(ctx context.Context, ref string) *Node {
	if d, ok := imageref.ParseStored(ref); ok {
		return g.manifest(ctx, d, false)
	}
	if d, ok := imageref.ParseLab(ref); ok {
		return g.node("lab", d, func() (refs []*Node, err error) {
			doc, err := labfile.Load(ctx, g.blobs, ref)
			if err != nil {
				return nil, err
			}
			for _, service := range doc.Images {
				refs = append(refs, g.Image(ctx, service))
			}
			return refs, nil
		})
	}
	named, _ := imageref.ParseRegistry(ref) // the other forms name no blob
	if pinned, ok := named.(reference.Digested); ok {
		return g.manifest(ctx, pinned.Digest(), true)
	}
	return nil
}

func (g *Graph) manifest(ctx context.Context, d digest.Digest, optional bool) *Node {
	role := map[bool]string{true: "pulled image", false: "image"}[optional]
	n := g.node(role, d, func() (refs []*Node, err error) {
		manifests, others, err := image.Names(ctx, g.blobs, d)
		for _, child := range manifests {
			if n := g.manifest(ctx, child, optional); !errors.Is(n.Err, state.ErrNotFound) {
				refs = append(refs, n)
			}
		}
		if len(manifests) > 0 && len(refs) == 0 {
			refs = append(refs, g.manifest(ctx, manifests[0], optional)) // to be reported as missing
		}
		for _, leaf := range others {
			refs = append(refs, g.Leaf(leaf))
		}
		return refs, err
	})
	n.Optional = optional
	return n
}

// Walk visits the nodes, and those below them, that are not in seen, and adds them to it.
func Walk(seen map[*Node]bool, nodes []*Node, visit func(*Node)) {
	for _, n := range nodes {
		if n != nil && !seen[n] {
			seen[n] = true
			visit(n)
			Walk(seen, n.Refs, visit)
		}
	}
}
