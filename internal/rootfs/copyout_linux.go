package rootfs

import (
	"fmt"
	"io"
	"path"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/fstree"
)

// CopyOut streams the file or directory that p leads to, as the entry "." and
// those below it. Processes may be running: files that vanish are passed over.
func (r *Root) CopyOut(p string) fstree.Stream {
	return func(sink fstree.Sink) error {
		fd, err := r.resolve(p, unix.O_PATH)
		if err != nil {
			return pathError("open", p, err)
		}
		defer closeFD(fd)
		var st unix.Stat_t
		if err := unix.Fstat(fd, &st); err != nil {
			return pathError("open", p, err)
		}
		switch meta := metaOf(&st); meta.Kind {
		case fstree.Dir:
			w := outWalk{sink: sink, seen: map[fstree.Inode]string{}}
			return w.visit(fd, ".", ".", 0)
		case fstree.File:
			// Reopening the descriptor is sure to give the file that was checked.
			file, err := unix.Open(fdPath(fd), unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
			if err != nil {
				return pathError("open", p, err)
			}
			defer closeFD(file)
			return sink(fstree.Entry{Path: ".", Meta: meta}, &fileReader{fd: file, size: meta.Size})
		default:
			return pathError("open", p, errNotRegular)
		}
	}
}

// Export is CopyOut for whatever Lstat finds at p.
func (r *Root) Export(p string) fstree.Stream {
	return func(sink fstree.Sink) error {
		parent, name := path.Split(p)
		if name == "" || name == "." || name == ".." {
			parent, name = p, "."
		}
		dir, err := r.resolve(parent, unix.O_PATH|unix.O_DIRECTORY)
		if err != nil {
			return pathError("open", p, err)
		}
		defer closeFD(dir)
		return (&outWalk{sink: sink, seen: map[fstree.Inode]string{}}).visit(dir, name, ".", 0)
	}
}

type outWalk struct {
	sink fstree.Sink
	seen map[fstree.Inode]string
}

func (w *outWalk) visit(dir int, name, p string, depth int) error {
	e, st, err := describe(dir, name, p)
	if notThere(err) || err == nil && e.Kind == 0 {
		return nil
	}
	if err != nil {
		return err
	}
	if inode := stampOf(&st).Inode; e.Kind == fstree.File && st.Nlink > 1 {
		if first, ok := w.seen[inode]; ok {
			e.Kind, e.Target, e.Size = fstree.Hardlink, first, 0
		} else {
			w.seen[inode] = p
		}
	}
	if e.Kind == fstree.File {
		return readFile(dir, name, p, func(content io.Reader) error { return w.sink(e, content) })
	}
	if err := w.sink(e, nil); err != nil || e.Kind != fstree.Dir {
		return err
	}
	if depth >= fstree.MaxDepth {
		return fmt.Errorf("%.80q... is nested more than %d directories deep", p, fstree.MaxDepth)
	}
	fd, err := unix.Openat(dir, name, dirFlags, 0)
	if err != nil {
		return pathError("open", p, err)
	}
	defer closeFD(fd)
	names, err := readNames(fd)
	for _, child := range names {
		if err == nil {
			err = w.visit(fd, child, fstree.Join(p, child), depth+1)
		}
	}
	return err
}

func describe(dir int, name, p string) (e fstree.Entry, st unix.Stat_t, err error) {
	if err = unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW); err == nil {
		e = fstree.Entry{Path: p, Meta: metaOf(&st)}
		err = completeMeta(dir, name, &e.Meta, "")
	}
	return e, st, pathError("stat", p, err)
}

// sendFile passes one file, which is not a directory, to sink as an entry at p.
func sendFile(dir int, name, p string, sink fstree.Sink) error {
	e, _, err := describe(dir, name, p)
	if err != nil {
		return err
	}
	if e.Kind != fstree.File {
		return sink(e, nil)
	}
	return readFile(dir, name, p, func(content io.Reader) error { return sink(e, content) })
}

// Meta describes the root directory itself.
func (r *Root) Meta() (fstree.Meta, error) {
	e, _, err := describe(r.fd, ".", ".")
	return e.Meta, err
}
