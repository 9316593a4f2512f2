package fake

import (
	"bytes"
	"io"
	"io/fs"
	"path"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/belay-run/belay/internal/fstree"
)

// memFS is a file system in memory. Only directories are changed in place: any
// other file is replaced by a new inode, so its number tells whether it changed.
type memFS struct {
	mu     sync.Mutex
	root   *inode
	inodes uint64
}

type inode struct {
	fstree.Meta
	number   uint64
	data     []byte
	children map[string]*inode
}

func newMemFS() *memFS {
	m := new(memFS)
	m.root = m.newInode(fstree.Meta{Kind: fstree.Dir, Mode: 0o755}, nil)
	return m
}

func (m *memFS) newInode(meta fstree.Meta, data []byte) *inode {
	m.inodes++
	meta.Opaque = false
	return &inode{Meta: meta, number: m.inodes, data: data, children: map[string]*inode{}}
}

func now() fstree.Time { return fstree.TimeOf(time.Now()) }

// lookup follows p, and every link on the way. If create is set, it makes the missing directories.
func (m *memFS) lookup(p string, create *fstree.Owner) (*inode, error) {
	trail, names := []*inode{m.root}, strings.Split(p, "/")
	for links := 0; len(names) > 0; {
		dir, name := trail[len(trail)-1], names[0]
		names = names[1:]
		child := dir.children[name]
		switch {
		case name == "" || name == ".":
		case dir.Kind != fstree.Dir:
			return nil, &fs.PathError{Op: "open", Path: p, Err: syscall.ENOTDIR}
		case name == "..":
			trail = trail[:max(1, len(trail)-1)]
		case child == nil && create == nil:
			return nil, &fs.PathError{Op: "open", Path: p, Err: fs.ErrNotExist}
		case child == nil:
			dir.children[name] = m.newInode(fstree.Meta{Kind: fstree.Dir, Mode: 0o755, Owner: *create, ModTime: now()}, nil)
			trail = append(trail, dir.children[name])
		case child.Kind != fstree.Symlink:
			trail = append(trail, child)
		default:
			if links++; links > 40 {
				return nil, &fs.PathError{Op: "open", Path: p, Err: syscall.ELOOP}
			}
			if path.IsAbs(child.Target) {
				trail = trail[:1]
			}
			names = append(strings.Split(child.Target, "/"), names...)
		}
	}
	return trail[len(trail)-1], nil
}

// put adds one entry. With keepDirs, it follows the rules of CopyTo.
func (m *memFS) put(e fstree.Entry, content io.Reader, keepDirs bool) error {
	var data []byte
	if e.Kind == fstree.File {
		var err error
		if data, err = io.ReadAll(content); err != nil {
			return err
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	dir, err := m.lookup(path.Dir(e.Path)+"/", &e.Owner)
	if err != nil {
		return err
	}
	name := path.Base(e.Path)
	old := dir.children[name]
	if e.Path == "." {
		old = m.root
	}
	switch {
	case dir.Kind != fstree.Dir:
		return &fs.PathError{Op: "write", Path: e.Path, Err: syscall.ENOTDIR}
	case e.Kind == fstree.Whiteout:
		delete(dir.children, name)
	case old != nil && e.Kind == fstree.Dir && keepDirs:
		if old, err = m.lookup(e.Path, nil); err == nil && old.Kind != fstree.Dir {
			err = &fs.PathError{Op: "write", Path: e.Path, Err: syscall.ENOTDIR}
		}
	case old != nil && old.Kind == fstree.Dir && keepDirs:
		err = &fs.PathError{Op: "write", Path: e.Path, Err: syscall.EISDIR}
	case old != nil && old.Kind == fstree.Dir && e.Kind == fstree.Dir:
		// Snapshots are applied merged, to an empty image, so there is nothing for Opaque to hide.
		old.Meta, old.Opaque = e.Meta, false
	case e.Kind == fstree.Hardlink:
		var target *inode
		if target, err = m.lookup(e.Target, nil); err == nil && target.Kind == fstree.Dir {
			err = &fs.PathError{Op: "link", Path: e.Target, Err: syscall.EPERM}
		} else if err == nil {
			dir.children[name] = target
		}
	default:
		dir.children[name] = m.newInode(e.Meta, data)
	}
	return err
}

func (m *memFS) apply(layer fstree.Stream) error {
	return layer(func(e fstree.Entry, content io.Reader) error { return m.put(e, content, false) })
}

func (m *memFS) copyIn(owner fstree.Owner, entries fstree.Stream) error {
	return entries(func(e fstree.Entry, content io.Reader) error {
		e.Owner = owner
		return m.put(e, content, true)
	})
}

func (m *memFS) writeFile(p string, data []byte) error {
	meta := fstree.Meta{Kind: fstree.File, Mode: 0o644, ModTime: now(), Size: int64(len(data))}
	return m.put(fstree.Entry{Path: fstree.Rel(path.Clean(p)), Meta: meta}, bytes.NewReader(data), true)
}

func (m *memFS) removeAll(p string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if dir, err := m.lookup(path.Dir(p), nil); err == nil {
		delete(dir.children, path.Base(p))
	}
	return nil
}

func (m *memFS) readFile(p string) ([]byte, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n, err := m.lookup(p, nil)
	if err != nil {
		return nil, err
	}
	if n.Kind != fstree.File {
		return nil, &fs.PathError{Op: "read", Path: p, Err: syscall.EISDIR}
	}
	return bytes.Clone(n.data), nil
}
