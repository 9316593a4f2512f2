package local

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/rootfs"
	"github.com/belay-run/belay/internal/tarstream"
	"github.com/belay-run/belay/internal/testbed"
)

type watchedSource struct {
	*rootfs.Source
	watcher *rootfs.Watcher
}

func (s watchedSource) Scan(ctx context.Context, prev *fstree.Node) (*fstree.Node, error) {
	defer s.watcher.Wait()
	return s.watcher.Scan(ctx, *s.Source, prev)
}

// twins takes each layer of one overlay twice: with a watcher, and by a full scan.
type twins struct {
	merged     *rootfs.Root
	source     watchedSource
	fast, full *fstree.Node
}

// newTwins mounts an overlay. Its directory "still" is in the upper layer, and is not to be touched.
func newTwins(t *testing.T) (_ *twins, release func()) {
	dir, lower := t.TempDir(), t.TempDir()
	testbed.WriteFiles(t, lower, map[string]string{"a/a/x": "lower", "a/x": "lower", "b/y": "lower"})
	w := new(twins)
	testbed.Check(t, host.WithOverlay(dir, []string{lower}, true, func(merged *rootfs.Root) (err error) {
		w.merged, err = rootfs.Open(merged.Path())
		return err
	}))
	testbed.WriteFiles(t, w.merged.Path(), map[string]string{"still/x": "upper", "b/a/x": "upper", "b/b/y": "upper", "a/b/x": "upper", "a/b/y": "upper"})
	upper, err := rootfs.Open(filepath.Join(dir, host.UpperDir))
	testbed.Check(t, err)
	w.source = watchedSource{&rootfs.Source{Root: upper, Overlay: host.IDs().Overlay(), Merged: w.merged}, new(rootfs.Watcher)}
	return w, func() {
		w.source.watcher.Stop()
		testbed.Check(t, errors.Join(upper.Close(), w.merged.Close()))
	}
}

// compare takes the next layer both ways, and reports whether the watcher passed over "still".
func (w *twins) compare(ctx context.Context) (skipped bool, err error) {
	still := w.fast.Child("still")
	layer := func(src fstree.Source, tree **fstree.Node) ([]byte, error) {
		changes, err := fstree.Diff(ctx, src, *tree)
		if err != nil {
			return nil, err
		}
		var archive bytes.Buffer
		*tree, err = changes.Tree, tarstream.Write(&archive, tarstream.Layer, changes.Stream(ctx))
		return archive.Bytes(), err
	}
	fast, fastErr := layer(w.source, &w.fast)
	full, fullErr := layer(w.source.Source, &w.full)
	if err = errors.Join(fastErr, fullErr); err == nil && !bytes.Equal(fast, full) {
		err = fmt.Errorf("the watcher's layer has %q, and the full scan's has %q", names(fast), names(full))
	}
	return w.fast.Child("still") == still, err
}

func names(layer []byte) (paths []string) {
	open := func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(layer)), nil }
	_ = tarstream.Open(open, tarstream.Layer)(func(e fstree.Entry, _ io.Reader) error {
		paths = append(paths, e.Path)
		return nil
	})
	return paths
}

func needWatcher(t *testing.T) {
	testbed.Need(t, "the local backend", Probe(t.TempDir()))
	w, release := newTwins(t)
	defer release()
	_, err := w.compare(t.Context())
	testbed.Check(t, err)
	skipped, err := w.compare(t.Context())
	testbed.Check(t, err)
	if !skipped {
		testbed.Need(t, "fanotify below overlayfs", errors.New("it takes Linux 6.6, and a file system with file handles"))
	}
}

func withFile(p string, flags int, use func(fd int) error) error {
	fd, err := unix.Open(p, flags|unix.O_RDWR|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0o644)
	if err != nil {
		return err
	}
	return errors.Join(use(fd), unix.Close(fd))
}

func writeAt(p string, flags int, n byte) error {
	return withFile(p, flags, func(fd int) error { _, err := unix.Pwrite(fd, []byte{n}, 0); return err })
}

// operations may fail, as many do on a random path. What matters is what they leave.
var operations = map[string]func(p, q string, n byte) error{
	"write":    func(p, _ string, n byte) error { return writeAt(p, unix.O_CREAT, n) },
	"truncate": func(p, _ string, n byte) error { return unix.Truncate(p, int64(n)) },
	"allocate": func(p, _ string, n byte) error {
		return withFile(p, 0, func(fd int) error { return unix.Fallocate(fd, 0, 0, int64(n)+1) })
	},
	"mapped write": func(p, _ string, n byte) error {
		return withFile(p, 0, func(fd int) error {
			if size, err := unix.Seek(fd, 0, io.SeekEnd); size <= 0 {
				return err
			}
			page, err := unix.Mmap(fd, 0, 1, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
			if err != nil {
				return err
			}
			page[0] = n
			return unix.Munmap(page)
		})
	},
	"write through a passing link": func(p, q string, n byte) error {
		if err := unix.Link(p, q+"-"); err != nil {
			return err
		}
		return errors.Join(writeAt(q+"-", 0, n), unix.Unlink(q+"-"))
	},
	"mkdir": func(p, _ string, _ byte) error { return os.MkdirAll(p, 0o755) },
	"remove": func(p, _ string, _ byte) error {
		if _, err := os.Lstat(p); err != nil {
			return err // RemoveAll would open the parent, which blocks if that is a FIFO
		}
		return os.RemoveAll(p)
	},
	"rename": func(p, q string, _ byte) error { return unix.Rename(p, q) },
	"exchange": func(p, q string, _ byte) error {
		return unix.Renameat2(unix.AT_FDCWD, p, unix.AT_FDCWD, q, unix.RENAME_EXCHANGE)
	},
	"link":    func(p, q string, _ byte) error { return unix.Link(p, q) },
	"symlink": func(p, _ string, _ byte) error { return unix.Symlink("x", p) },
	"fifo":    func(p, _ string, _ byte) error { return unix.Mkfifo(p, 0o600) },
	"chmod":   func(p, _ string, n byte) error { return unix.Chmod(p, 0o700|uint32(n&0o77)) },
	"chown":   func(p, _ string, n byte) error { return unix.Lchown(p, int(n), 0) },
	"xattr":   func(p, _ string, n byte) error { return unix.Lsetxattr(p, "user.n", []byte{n}, 0) },
	"touch": func(p, _ string, n byte) error {
		return unix.UtimesNanoAt(unix.AT_FDCWD, p, []unix.Timespec{{Nsec: unix.UTIME_OMIT}, {Sec: int64(n)}}, unix.AT_SYMLINK_NOFOLLOW)
	},
}

func TestWatcherGivesTheLayersOfAFullScan(t *testing.T) {
	needWatcher(t)
	paths := rapid.StringMatching(`([ab]/){0,2}[abxy]`)
	rapid.Check(t, func(r *rapid.T) {
		w, release := newTwins(t)
		defer release()
		snapshot := func(r *rapid.T, wantSkip bool) {
			if skipped, err := w.compare(t.Context()); err != nil || skipped != wantSkip {
				r.Fatalf("skipped what was not touched: %v; error: %v", skipped, err)
			}
		}
		snapshot(r, false)
		actions := map[string]func(*rapid.T){"": func(r *rapid.T) {
			if rapid.Bool().Draw(r, "snapshot") {
				snapshot(r, true)
			}
		}}
		for name, operation := range operations {
			actions[name] = func(r *rapid.T) {
				root := w.merged.Path() + "/"
				r.Log(operation(root+paths.Draw(r, "p"), root+paths.Draw(r, "q"), rapid.Byte().Draw(r, "n")))
			}
		}
		r.Repeat(actions)
		snapshot(r, true)
	})
}

func TestWatcherScansAllAfterAnOverflow(t *testing.T) {
	testbed.LongOnly(t)
	needWatcher(t)
	w, release := newTwins(t)
	defer release()
	var queue int
	limit, err := os.ReadFile("/proc/sys/fs/fanotify/max_queued_events")
	testbed.Check(t, err)
	_, err = fmt.Sscan(string(limit), &queue)
	testbed.Check(t, err)
	for round, wantSkip := range []bool{false, false, true} {
		for i := range queue + 1 {
			if round < 2 {
				testbed.Check(t, writeAt(fmt.Sprintf("%s/a/%d", w.merged.Path(), i), unix.O_CREAT, byte(round)))
			}
		}
		testbed.Check(t, writeAt(w.merged.Path()+"/b/b/y", 0, byte(round)))
		skipped, err := w.compare(t.Context())
		testbed.Check(t, err)
		testbed.Equal(t, fmt.Sprint("skipped in round ", round), skipped, wantSkip)
	}
}
