// Package fstree describes a sandbox's files apart from where they are kept,
// and works out what changed in them between two scans.
//
// belay-init links this package, so it must not import archive/tar or net,
// which would make that program depend on a C library.
package fstree

import (
	"cmp"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"
	"time"
)

// Kind is the type of a file. Sockets and devices have none: they are never saved.
type Kind uint8

// The kinds of entry.
const (
	File Kind = iota + 1
	Dir
	Symlink
	FIFO
	// Hardlink is another name for the File at Target, earlier in the same stream.
	Hardlink
	// Whiteout is a deletion. With Opaque, only the children that the directory
	// had in lower layers are deleted.
	Whiteout
)

// Time is a file's timestamp. Unlike time.Time, it can be compared with ==.
type Time struct{ Sec, Nsec int64 }

// TimeOf converts t.
func TimeOf(t time.Time) Time { return Time{t.Unix(), int64(t.Nanosecond())} }

// Time converts t back.
func (t Time) Time() time.Time { return time.Unix(t.Sec, t.Nsec) }

// Owner is a numeric user and group.
type Owner struct{ UID, GID int }

// Xattr is an extended attribute.
type Xattr struct{ Name, Value string }

// KeepsXattr reports whether an extended attribute is saved and restored. The
// others belong to the host, and could steer overlayfs or a security module.
func KeepsXattr(name string) bool {
	if strings.HasPrefix(name, "user.") {
		return !strings.HasPrefix(name, "user.overlay.")
	}
	return name == "security.capability" || strings.HasPrefix(name, "system.posix_acl_")
}

// Meta is everything saved about a file but its name and content.
type Meta struct {
	Kind Kind
	// Opaque marks a Dir that hides what lower layers hold below it.
	Opaque bool
	// Mode holds the permission, setuid, setgid and sticky bits, as chmod takes them.
	Mode uint32
	Owner
	ModTime Time
	Size    int64
	Target  string
	// Xattrs is sorted by name.
	Xattrs []Xattr
}

// Equal reports whether two files look the same, opacity aside.
func (m *Meta) Equal(o *Meta) bool {
	return m.Kind == o.Kind && m.Mode == o.Mode && m.Owner == o.Owner && m.ModTime == o.ModTime &&
		m.Size == o.Size && m.Target == o.Target && slices.Equal(m.Xattrs, o.Xattrs)
}

// Entry is a file at a clean, relative path. The root is ".".
type Entry struct {
	Path string
	Meta
}

// Sink takes entries one at a time. For a File, content yields Size bytes until
// the call returns; the sink need not read them.
type Sink func(e Entry, content io.Reader) error

// Stream feeds entries to a sink, and stops at the first error.
type Stream func(Sink) error

// Moved returns a sink that puts entries below dir on their way to sink.
func Moved(sink Sink, dir string) Sink { return Renamed(sink, ".", dir) }

// Renamed returns a sink that moves entries from within one directory to within another, and refuses any others.
func Renamed(sink Sink, from, to string) Sink {
	return func(e Entry, content io.Reader) error {
		if !Within(e.Path, from) || e.Kind == Hardlink && !Within(e.Target, from) {
			return fmt.Errorf("the archive of %q has the entry %q, which leads outside it", from, e.Path)
		}
		if e.Path = Rebase(e.Path, from, to); e.Kind == Hardlink {
			e.Target = Rebase(e.Target, from, to)
		}
		return sink(e, content)
	}
}

// MaxDepth is how deeply directories may nest.
const MaxDepth = 512

// Clean turns a name from an archive into an Entry's path, and refuses one that
// climbs out of the root.
func Clean(name string) (string, error) {
	p := path.Clean(strings.TrimLeft(name, "/"))
	if p == ".." || strings.HasPrefix(p, "../") || strings.ContainsRune(p, 0) {
		return "", fmt.Errorf("the entry %q leads outside its archive", name)
	}
	if strings.Count(p, "/") >= MaxDepth {
		return "", fmt.Errorf("the entry %.80q... is nested more than %d directories deep", name, MaxDepth)
	}
	return p, nil
}

// Rel turns a clean, absolute path into an Entry's path.
func Rel(abs string) string { return cmp.Or(strings.TrimPrefix(abs, "/"), ".") }

// Abs turns an Entry's path into an absolute one.
func Abs(p string) string { return path.Join("/", p) }

// Join appends one name to an Entry's path.
func Join(dir, name string) string {
	if dir == "." {
		return name
	}
	return dir + "/" + name
}

// Below reports whether p is strictly inside dir.
func Below(p, dir string) bool {
	if dir == "." {
		return p != "."
	}
	return len(p) > len(dir) && p[len(dir)] == '/' && p[:len(dir)] == dir
}

// Within reports whether p is dir or is inside it.
func Within(p, dir string) bool { return p == dir || Below(p, dir) }

// Rebase moves p, which is within from, to the same place within to.
func Rebase(p, from, to string) string {
	if from != "." {
		p = p[len(from):]
	}
	return path.Join(to, strings.TrimPrefix(p, "/"))
}

// Compare orders paths as a depth-first walk with sorted names does: a
// directory comes first, and all that it holds comes before its next sibling.
func Compare(a, b string) int {
	switch {
	case a == b:
		return 0
	case a == ".":
		return -1
	case b == ".":
		return 1
	}
	for i := range min(len(a), len(b)) {
		switch {
		case a[i] == b[i]:
		case a[i] == '/':
			return -1
		case b[i] == '/':
			return 1
		default:
			return cmp.Compare(a[i], b[i])
		}
	}
	return cmp.Compare(len(a), len(b))
}
