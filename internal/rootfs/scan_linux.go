package rootfs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/fstree"
)

// Source presents a Root, in which nothing is running, as an fstree.Source.
type Source struct {
	Root    *Root
	Exclude fstree.Filter
	// Overlay is set if Root is the upper directory of an overlay.
	Overlay Overlay
	// Merged is that overlay. It is needed only if it may have renamed a lower directory.
	Merged *Root
	// Mapped reports whether a process has the file in shared memory. It may be nil.
	Mapped func(p string, inode uint64) bool

	// touched, if a Watcher has set it, has every directory in which anything may have changed.
	touched map[string]bool
}

// Scan implements fstree.Source, on all cores.
func (s *Source) Scan(ctx context.Context, prev *fstree.Node) (*fstree.Node, error) {
	// File times come from this clock, which lags the precise one by up to a tick.
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &now); err != nil {
		return nil, err
	}
	sc := &scan{Source: s, now: timeOf(now), first: prev == nil, spare: make(chan struct{}, runtime.GOMAXPROCS(0)-1)}
	return sc.node(ctx, s.Root.fd, ".", ".", prev, 0)
}

type scan struct {
	*Source
	now fstree.Time
	// first is set if there is no earlier scan to go by.
	first bool
	// spare has a slot for each goroutine that may help the caller's.
	spare chan struct{}
}

// node scans one file and all below it. It returns nil for one that is not saved.
func (s *scan) node(ctx context.Context, dir int, name, p string, old *fstree.Node, depth int) (*fstree.Node, error) {
	n, err := s.stat(dir, name, p, old)
	if err == nil && n != nil && n.Kind == fstree.Dir {
		err = s.fill(ctx, &view{own: dir, merged: absent}, p, n, old, depth)
	}
	return n, err
}

// stat describes one file. Anything but a directory that has not changed is returned as old.
func (s *scan) stat(dir int, name, p string, old *fstree.Node) (*fstree.Node, error) {
	var st unix.Stat_t
	if err := unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW); err != nil {
		return nil, pathError("scan", p, err)
	}
	meta, stamp := metaOf(&st), stampOf(&st)
	if meta.Kind == 0 {
		if s.Overlay == "" {
			return nil, nil
		}
		// A whiteout, or a socket that hides a lower file just as well.
		return &fstree.Node{Name: name, Meta: fstree.Meta{Kind: fstree.Whiteout}}, nil
	}
	unsure := s.recent(stamp.ChangeTime) || meta.Kind == fstree.File && s.Mapped != nil && s.Mapped(p, st.Ino)
	linked := meta.Kind != fstree.Dir && st.Nlink > 1
	same := old != nil && !old.Unsure && old.Stamp == stamp && old.Kind == meta.Kind &&
		old.Size == meta.Size && old.ModTime == meta.ModTime
	if same && !unsure && meta.Kind != fstree.Dir {
		return old, nil
	}
	n := &fstree.Node{Name: name, Meta: meta, Stamp: stamp, Unsure: unsure, Linked: linked}
	if same {
		n.Meta = old.Meta
		return n, nil
	}
	return n, pathError("scan", p, completeMeta(dir, name, &n.Meta, s.Overlay))
}

// recent reports whether a file changed at t could change again without t moving.
func (s *scan) recent(t fstree.Time) bool {
	if t.Nsec == 0 { // a file system that keeps whole seconds, or pairs of them
		return t.Sec+2 > s.now.Sec
	}
	return t.Sec > s.now.Sec || t.Sec == s.now.Sec && t.Nsec >= s.now.Nsec
}

// fill scans the children of the directory n.
func (s *scan) fill(ctx context.Context, parent *view, p string, n, old *fstree.Node, depth int) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	dir, err := s.enter(parent, p, n)
	if err != nil {
		return pathError("scan", p, err)
	}
	defer dir.close()
	if dir.merged != absent && parent.merged == absent && old != nil && !old.Opaque {
		old = nil // it listed only what was changed, and so do the directories in it
	}
	names, err := dir.list()
	if err != nil {
		return pathError("scan", p, err)
	}
	if len(names) > 0 && depth >= fstree.MaxDepth {
		return fmt.Errorf("%.80q... is nested more than %d directories deep; remove it or exclude it", "/"+p, fstree.MaxDepth)
	}

	children, errs := make([]*fstree.Node, len(names)), make([]error, len(names))
	var helpers sync.WaitGroup
	for i, name := range names {
		childPath, before := fstree.Join(p, name), old.Child(name)
		if s.Exclude.Foreign.Match(childPath) {
			continue
		}
		if s.Exclude.Unsaved.Match(childPath) {
			s.omit(dir.holder(name), name, n, old)
			continue
		}
		children[i], errs[i] = s.stat(dir.holder(name), name, childPath, before)
		if errs[i] != nil || children[i] == nil || children[i].Kind != fstree.Dir {
			continue
		}
		if s.touched != nil && !s.touched[childPath] && before != nil && before.Kind == fstree.Dir && before.Stamp == children[i].Stamp {
			children[i] = before
			continue
		}
		descend := func() { errs[i] = s.fill(ctx, dir, childPath, children[i], before, depth+1) }
		select {
		case s.spare <- struct{}{}:
			helpers.Go(func() { descend(); <-s.spare })
		default:
			descend()
		}
	}
	helpers.Wait()

	n.Children = children[:0]
	for i, child := range children {
		if errs[i] != nil {
			return errs[i]
		}
		if child != nil {
			n.Children = append(n.Children, child)
			n.Linked = n.Linked || child.Linked
		}
	}
	return nil
}

// Read implements fstree.Source.
func (s *Source) Read(ctx context.Context, paths []string, fn func(int, io.Reader) error) error {
	roots := []*cursor{{root: s.Root}}
	if s.Merged != nil {
		roots = append(roots, &cursor{root: s.Merged})
	}
	for _, c := range roots {
		defer c.close()
	}
	for i, p := range paths {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := readFirst(roots, p, func(content io.Reader) error { return fn(i, content) }); err != nil {
			return err
		}
	}
	return nil
}

var errNotRegular = errors.New("not a regular file")

// readFile opens a regular file for the length of a call to fn.
func readFile(dir int, name, p string, fn func(io.Reader) error) error {
	// Noting each access would have the kernel write out every inode again.
	fd, err := unix.Openat(dir, name, fileFlags|unix.O_NOATIME, 0)
	if errors.Is(err, unix.EPERM) {
		fd, err = unix.Openat(dir, name, fileFlags, 0)
	}
	if err != nil {
		return pathError("open", p, err)
	}
	defer closeFD(fd)
	var st unix.Stat_t
	if err = unix.Fstat(fd, &st); err == nil && st.Mode&unix.S_IFMT != unix.S_IFREG {
		err = errNotRegular
	}
	if err != nil {
		return pathError("open", p, err)
	}
	return fn(&fileReader{fd: fd, size: st.Size, sparse: st.Blocks*512 < st.Size})
}

// fileReader reads a descriptor without the set-up of an os.File, which would
// be much of the cost of a small file. It yields a hole's zeros without reading them.
type fileReader struct {
	fd           int
	offset, size int64
	sparse       bool
}

func (r *fileReader) Read(p []byte) (int, error) {
	if r.offset >= r.size {
		return 0, io.EOF
	}
	p = p[:min(int64(len(p)), r.size-r.offset)]
	if r.sparse {
		data, err := unix.Seek(r.fd, r.offset, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) || err == nil && data >= r.offset+int64(len(p)) {
			clear(p)
			r.offset += int64(len(p))
			return len(p), nil
		}
	}
	n, err := unix.Pread(r.fd, p, r.offset)
	if err != nil {
		return 0, os.NewSyscallError("read", err)
	}
	if r.offset += int64(n); n == 0 && len(p) > 0 {
		return 0, io.EOF
	}
	return n, nil
}
