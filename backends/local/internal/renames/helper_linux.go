package renames

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/rootfs"
)

// Helper looks after the renames in one overlay. A nil Helper does nothing.
type Helper struct {
	dir string
	// device is the overlay's.
	device uint64
	warn   func(string)

	// mu is held while a directory is lifted, and by Hold.
	mu     sync.Mutex
	closed bool
}

// New returns a helper for the overlay that is mounted in dir and open as
// merged. It returns nil for the machine's own root, whose overlays need none.
func New(dir string, merged *rootfs.Root, warn func(string)) (*Helper, error) {
	if host.IDs().Whole() {
		return nil, nil
	}
	info, err := merged.Lstat(".")
	if err != nil {
		return nil, err
	}
	return &Helper{dir: dir, device: statOf(info).Dev, warn: warn}, nil
}

// Adopt takes on the renames of all processes that the calling thread starts from now on,
// for as long as any of them lives. The thread must be a disposable one.
func (h *Helper) Adopt() {
	if h == nil {
		return
	}
	l, err := listen()
	if err != nil {
		h.warn(fmt.Sprintf("renaming a directory of the image will fail with EXDEV, since belay cannot follow renames here (%v); "+
			"run belay as root, or use mv", err))
		return
	}
	go h.serve(l)
}

// Start calls start, and takes on the renames of the processes that it starts.
func (h *Helper) Start(start func() error) error {
	if h == nil {
		return start()
	}
	return host.OnDisposableThread(func() error {
		h.Adopt()
		return start()
	})
}

// Hold waits until no directory is half moved, and keeps it so until release.
func (h *Helper) Hold() (release func()) {
	if h == nil {
		return func() {}
	}
	h.mu.Lock()
	return h.mu.Unlock
}

// Close returns when the helper has left the overlay alone for good.
func (h *Helper) Close() {
	if h == nil {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.closed = true
}

// serve answers calls until no process is left that could make one.
func (h *Helper) serve(l *listener) {
	defer l.close()
	var lifting sync.WaitGroup
	defer lifting.Wait()
	for {
		c, ok := l.next()
		if !ok {
			return
		}
		dirs := c.directories(h.device)
		if len(dirs) == 0 {
			l.resume(c)
			continue
		}
		// A call that has not been received can be interrupted by a signal, so none is left waiting.
		lifting.Go(func() {
			for _, dir := range dirs {
				// If the caller has died, its number may have led to another process.
				if l.waits(c) {
					h.lift(dir)
				}
				dir.close()
			}
			l.resume(c)
		})
	}
}

// lift makes a directory one that can be renamed. If it cannot, the rename fails as it would have.
func (h *Helper) lift(dir place) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed {
		return
	}
	err := h.liftIfLower(dir)
	if err != nil && !errors.Is(err, rootfs.ErrMountPoint) && !errors.Is(err, os.ErrNotExist) {
		h.warn(fmt.Sprintf("cannot copy a directory of the image so that it can be renamed: %q", err.Error()))
	}
}

func (h *Helper) liftIfLower(dir place) error {
	// The link has the path from the root of the sandbox's mounts, which is the overlay.
	parent, err := os.Readlink(dir.parent.Path())
	if err != nil {
		return err
	}
	upper, err := rootfs.Open(filepath.Join(h.dir, host.UpperDir))
	if err != nil {
		return err
	}
	defer upper.Close()
	if upper.HoldsWhole(host.IDs().Overlay(), fstree.Join(fstree.Rel(parent), dir.name)) {
		return nil
	}
	return dir.parent.Lift(dir.name)
}
