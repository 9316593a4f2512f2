// Package hostfs moves entries between streams and the user's own directories, on any system.
package hostfs

import (
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/belay-run/belay/internal/fstree"
)

// Filter decides about one file below the root. It may return fs.SkipDir for a directory.
type Filter func(p string, isDir bool) (keep bool, err error)

// Walk streams the file or directory at root, as the entry "." and those below
// it. Only root itself may be a link that is followed. Sockets, devices and
// extended attributes are left out. A nil filter keeps everything.
func Walk(ctx context.Context, root string, filter Filter) fstree.Stream {
	return func(sink fstree.Sink) error {
		root, err := filepath.EvalSymlinks(root)
		if err != nil {
			return err
		}
		seen := map[fstree.Inode]string{}
		return filepath.WalkDir(root, func(file string, d fs.DirEntry, err error) error {
			if err != nil {
				return err
			}
			p, err := filepath.Rel(root, file)
			if err != nil {
				return err
			}
			if filter != nil && p != "." {
				if keep, err := filter(p, d.IsDir()); !keep || err != nil {
					return err
				}
			}
			if err := ctx.Err(); err != nil {
				return err
			}
			return send(file, p, seen, sink)
		})
	}
}

func send(file, p string, seen map[fstree.Inode]string, sink fstree.Sink) error {
	info, err := os.Lstat(file)
	if err != nil {
		return err
	}
	st := info.Sys().(*syscall.Stat_t)
	e := fstree.Entry{Path: p, Meta: fstree.Meta{
		Mode:    uint32(st.Mode) & 0o7777, //nolint:unconvert // narrower on macOS
		Owner:   fstree.Owner{UID: int(st.Uid), GID: int(st.Gid)},
		ModTime: fstree.TimeOf(info.ModTime()),
	}}
	switch info.Mode().Type() {
	case fs.ModeDir:
		e.Kind = fstree.Dir
	case fs.ModeNamedPipe:
		e.Kind = fstree.FIFO
	case fs.ModeSymlink:
		e.Kind = fstree.Symlink
		if e.Target, err = os.Readlink(file); err != nil {
			return err
		}
	case 0:
		inode := fstree.Inode{Dev: uint64(st.Dev), Ino: st.Ino} //nolint:unconvert // narrower on macOS
		if first, ok := seen[inode]; ok {
			e.Kind, e.Target = fstree.Hardlink, first
			break
		}
		if st.Nlink > 1 {
			seen[inode] = p
		}
		f, err := os.Open(file)
		if err != nil {
			return err
		}
		defer f.Close()
		e.Kind, e.Size = fstree.File, info.Size()
		return sink(e, f)
	default:
		return nil
	}
	return sink(e, nil)
}
