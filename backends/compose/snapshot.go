package compose

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/state"
	"github.com/belay-run/belay/state/snapshot"
)

func (l *lab) snapshot(ctx context.Context, maxBytes int64) (container.SnapshotRef, error) {
	l.saving.Lock()
	defer l.saving.Unlock()
	steps, files, err := l.capture(ctx, maxBytes)
	if err != nil {
		return "", err
	}
	chains := map[*tree]sandbox.Chain{}
	for t, step := range steps {
		if chains[t], err = step.Chain(ctx, l.blobs); err != nil {
			return "", err
		}
		if t.volume == "" {
			c := files.Containers[t.member.name]
			c.Layers = chains[t].Layers
			files.Containers[t.member.name] = c
			continue
		}
		if files.Volumes == nil {
			files.Volumes = map[string][]snapshot.Layer{}
		}
		files.Volumes[t.volume] = chains[t].Layers
	}
	if l.ref == "" || !reflect.DeepEqual(files, l.saved) {
		ref, err := snapshot.Save(ctx, l.blobs, &snapshot.Manifest{Image: l.manifest.Image, Settings: l.manifest.Settings, Lab: files})
		if err != nil {
			return "", err
		}
		l.ref, l.saved = ref, files
	}
	for t, chain := range chains {
		t.chain = chain
	}
	return l.ref, nil
}

// capture reads every tree while every container is paused. Nothing is read
// until all are, so no service's files show the effect of what another's lack.
func (l *lab) capture(ctx context.Context, maxBytes int64) (_ map[*tree]sandbox.Step, _ *snapshot.Lab, err error) {
	members := l.memberList()
	for _, m := range members {
		defer m.box.Hold()()
	}
	var mu sync.Mutex
	var thaws []func() error
	defer func() { err = errors.Join(err, each(thaws, func(thaw func() error) error { return thaw() })) }()

	files := &snapshot.Lab{Service: l.service, Containers: map[string]snapshot.Container{}}
	err = each(members, func(m *member) error {
		thaw, finished, err := m.freeze(ctx)
		mu.Lock()
		defer mu.Unlock()
		if err == nil {
			thaws = append(thaws, thaw)
			files.Containers[m.name] = snapshot.Container{Image: l.images[m.service].Ref, Finished: finished}
		}
		return err
	})
	if err != nil {
		return nil, nil, err
	}

	steps := map[*tree]sandbox.Step{}
	capped := &cappedBlobs{Blobs: l.blobs, limit: cmp.Or(maxBytes, l.manifest.Settings.MaxBytes, l.maxBytes)}
	err = each(l.trees, func(t *tree) error {
		step, err := t.chain.Capture(ctx, capped, t.source(), t.member.box, 0, func() {})
		if tooLarge, ok := errors.AsType[*container.SnapshotTooLargeError](err); ok {
			tooLarge.Path = path.Join(t.root, tooLarge.Path)
			for i, p := range tooLarge.Largest {
				tooLarge.Largest[i].Path = path.Join(t.root, p.Path)
			}
		}
		if err != nil {
			return fmt.Errorf("%s: %w", t, err)
		}
		mu.Lock()
		defer mu.Unlock()
		steps[t] = step
		return nil
	})
	return steps, files, err
}

// freeze pauses the container, whose command may exit at any moment until then.
func (m *member) freeze(ctx context.Context) (thaw func() error, finished bool, err error) {
	for range 10 {
		if err = m.ensureUp(ctx); err != nil {
			break
		}
		if thaw, err = m.Freeze(ctx); err == nil {
			break
		}
		time.Sleep(50 * time.Millisecond)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return thaw, m.finished, err
}

// cappedBlobs puts one cap on all the layers of a snapshot.
type cappedBlobs struct {
	state.Blobs
	limit int64
	added atomic.Int64
}

func (c *cappedBlobs) Put(ctx context.Context, r io.Reader) (digest.Digest, error) {
	return c.Blobs.Put(ctx, io.TeeReader(r, ctxio.WriterFunc(func(p []byte) (int, error) {
		if size := c.added.Add(int64(len(p))); size > c.limit {
			return 0, &container.SnapshotTooLargeError{Size: size, Limit: c.limit}
		}
		return len(p), nil
	})))
}
