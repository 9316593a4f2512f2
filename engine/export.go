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

	"github.com/distribution/reference"
	"github.com/google/go-containerregistry/pkg/authn"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/image"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/internal/tarstream"
	"github.com/belay-run/belay/state"
	"github.com/belay-run/belay/state/snapshot"
)

// Export writes the files at a point as an image named tag, in an archive that
// is both an OCI layout and what "docker load" takes. It returns the image's digest.
func (e *Engine) Export(ctx context.Context, at Point, tag string, archive io.Writer) (digest.Digest, error) {
	named, err := imageref.ParseTag(tag)
	if err != nil {
		return "", invalid("%w", err)
	}
	img, blobs, err := e.imageAt(ctx, at)
	if err != nil {
		return "", err
	}
	return img.Digest(), image.Save(ctx, blobs, archive, image.Tagged{Image: img, Tags: []reference.NamedTagged{named}})
}

// Push sends the files at a point to a registry as an image, and returns its pinned reference.
func (e *Engine) Push(ctx context.Context, at Point, tag string) (string, error) {
	named, err := imageref.ParseTag(tag)
	if err != nil {
		return "", invalid("%w", err)
	}
	img, blobs, err := e.imageAt(ctx, at)
	if err != nil {
		return "", err
	}
	e.observe(Event{Kind: EventBusy, Run: at.Run, Message: "pushing " + tag})
	return imageref.Pin(named, img.Digest()), image.Push(ctx, blobs, img, named, authn.DefaultKeychain)
}

// imageAt describes the files at a point as an image, whose layers are in the blobs that it returns.
func (e *Engine) imageAt(ctx context.Context, at Point) (*image.Image, state.Blobs, error) {
	run, err := e.Inspect(ctx, at.Run)
	if err != nil {
		return nil, nil, err
	}
	where, err := run.locate(at)
	if err != nil {
		return nil, nil, err
	}
	history := v1.History{CreatedBy: "belay export " + run.ID + " " + where.step.ID, Created: v1.Time{Time: run.Started}}
	if a := where.step.lastAttempt(); a != nil {
		history.Created.Time = cmp.Or(a.Ended, a.Started)
	}
	return e.imageOf(ctx, run, at.Backend, where, history, nil)
}

// imageOf is imageAt for a place. A command, if given, replaces the sandbox's entrypoint and command.
func (e *Engine) imageOf(ctx context.Context, run *Run, backendName string, where place, history v1.History, command []string) (*image.Image, state.Blobs, error) {
	m, err := snapshot.Load(ctx, e.Store.Blobs(), where.ref)
	if err != nil {
		return nil, nil, err
	}
	files, err := rootfsOf(m, where.service)
	if err != nil {
		return nil, nil, err
	}
	base, err := e.baseImage(ctx, run, backendName, files.image)
	if err != nil {
		return nil, nil, err
	}
	if base == nil {
		return nil, nil, invalid("sandbox %s has no image to build on, as host and the fake backend have none; use a real image, or take files with belay cp", where.sandbox)
	}
	joined := &joinedBlobs{Blobs: e.Store.Blobs(), parts: map[digest.Digest][]snapshot.Part{}}
	layers, err := joined.describe(ctx, files.layers)
	if errors.Is(err, errNeedsEscape) {
		var flat snapshot.Layer
		if flat, err = flatten(ctx, joined.Blobs, files.layers); err == nil {
			layers, err = joined.describe(ctx, []snapshot.Layer{flat})
		}
	}
	if err != nil {
		return nil, nil, err
	}
	config := base.Config.Config
	if m.Lab == nil {
		s := &m.Settings
		config.Entrypoint, config.Cmd, config.User, config.WorkingDir, config.Env = s.Entrypoint, s.Cmd, s.User, s.Workdir, nil
		for _, name := range slices.Sorted(maps.Keys(s.Env)) {
			config.Env = append(config.Env, name+"="+s.Env[name])
		}
	}
	if len(command) > 0 {
		config.Entrypoint, config.Cmd = nil, command
	}
	img, err := base.Extended(config, layers, history)
	return img, joined, err
}

// joinedBlobs also serves each described layer as the one blob that its parts join to.
type joinedBlobs struct {
	state.Blobs
	parts map[digest.Digest][]snapshot.Part
}

func (j *joinedBlobs) Open(ctx context.Context, d digest.Digest) (io.ReadCloser, error) {
	parts, ok := j.parts[d]
	if !ok {
		return j.Blobs.Open(ctx, d)
	}
	return io.NopCloser(&partReader{next: func() ([]byte, error) {
		if len(parts) == 0 {
			return nil, io.EOF
		}
		part := parts[0]
		parts = parts[1:]
		return state.ReadBlob(ctx, j.Blobs, part.Digest, part.Size)
	}}), nil
}

type partReader struct {
	next func() ([]byte, error)
	rest []byte
}

func (r *partReader) Read(p []byte) (n int, err error) {
	if len(r.rest) == 0 {
		r.rest, err = r.next()
	}
	n = copy(p, r.rest)
	r.rest = r.rest[n:]
	return n, err
}

var errNeedsEscape = errors.New("a name looks like a whiteout")

func looksLikeWhiteout(e *fstree.Entry) bool { return strings.HasPrefix(path.Base(e.Path), ".wh.") }

// describe reads layers through, for the digests that an image names them by.
func (j *joinedBlobs) describe(ctx context.Context, layers []snapshot.Layer) (described []image.Layer, err error) {
	for _, layer := range layers {
		r, err := layer.Open(ctx, j.Blobs)
		if err != nil {
			return nil, err
		}
		raw := digest.SHA256.Digester()
		err = tarstream.Read(io.TeeReader(r, raw.Hash()), tarstream.Layer)(func(e fstree.Entry, _ io.Reader) error {
			if looksLikeWhiteout(&e) {
				return errNeedsEscape
			}
			return nil
		})
		if err = errors.Join(err, r.Close()); err != nil {
			return nil, err
		}
		if j.parts[layer.Digest], err = layer.Parts(ctx, j.Blobs); err != nil {
			return nil, err
		}
		packed, _ := j.Open(ctx, layer.Digest) // parts are read, and fail, later
		l := image.Layer{DiffID: raw.Digest()}
		hash := digest.SHA256.Digester()
		if l.Size, err = io.Copy(hash.Hash(), packed); err != nil {
			return nil, err
		}
		l.Digest, j.parts[hash.Digest()] = hash.Digest(), j.parts[layer.Digest]
		described = append(described, l)
	}
	return described, nil
}

// flatten merges layers that have had names which OCI cannot hold, and refuses if one is still there.
func flatten(ctx context.Context, blobs state.Blobs, layers []snapshot.Layer) (flat snapshot.Layer, err error) {
	merged := tarstream.Piped(func(w io.Writer) error { return snapshot.Merge(ctx, blobs, layers, w) }, tarstream.Layer)
	err = ctxio.Pipe(func(w io.Writer) error {
		return tarstream.Write(w, tarstream.Layer, func(sink fstree.Sink) error {
			return merged(func(e fstree.Entry, content io.Reader) error {
				switch {
				case !looksLikeWhiteout(&e):
					return sink(e, content)
				case e.Kind == fstree.Whiteout:
					return nil // no image has such a file to delete
				}
				return invalid("an OCI image cannot hold %q, as names that start with .wh. mean deletions there; rename or remove it in a step", fstree.Abs(e.Path))
			})
		})
	}, func(r io.Reader) (err error) {
		flat, err = snapshot.WriteLayer(ctx, blobs, r, layers, 0)
		return err
	})
	return flat, err
}
