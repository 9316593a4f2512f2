package rootfs

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/fstree"
)

func timeOf(t unix.Timespec) fstree.Time {
	sec, nsec := t.Unix()
	return fstree.Time{Sec: sec, Nsec: nsec}
}

// metaOf converts what stat says. Sockets and devices get no Kind.
func metaOf(st *unix.Stat_t) fstree.Meta {
	m := fstree.Meta{
		Mode:    st.Mode & 0o7777,
		Owner:   fstree.Owner{UID: int(st.Uid), GID: int(st.Gid)},
		ModTime: timeOf(st.Mtim),
	}
	switch st.Mode & unix.S_IFMT {
	case unix.S_IFREG:
		m.Kind, m.Size = fstree.File, st.Size
	case unix.S_IFDIR:
		m.Kind = fstree.Dir
	case unix.S_IFLNK:
		m.Kind = fstree.Symlink
	case unix.S_IFIFO:
		m.Kind = fstree.FIFO
	}
	return m
}

func stampOf(st *unix.Stat_t) fstree.Stamp {
	return fstree.Stamp{Inode: fstree.Inode{Dev: st.Dev, Ino: st.Ino}, ChangeTime: timeOf(st.Ctim)}
}

// completeMeta adds what stat leaves out: a link's target, attributes, and
// whether the directory hides what an overlay's lower layers have under its name.
func completeMeta(dir int, name string, m *fstree.Meta, overlay Overlay) error {
	if m.Kind == fstree.Symlink {
		buf := make([]byte, unix.PathMax)
		n, err := unix.Readlinkat(dir, name, buf)
		m.Target = string(buf[:max(n, 0)])
		return err
	}
	list, err := sized(func(buf []byte) (int, error) { return listXattrs(dir, name, buf) })
	if errors.Is(err, unix.ENOTSUP) {
		return nil
	}
	if err != nil || list == "" {
		return err
	}
	names := strings.Split(strings.TrimSuffix(list, "\x00"), "\x00")
	slices.Sort(names)
	opaqueXattr := overlay.xattr("opaque")
	m.Opaque = m.Kind == fstree.Dir && slices.Contains(names, overlay.xattr("redirect"))
	for _, attr := range names {
		if attr != opaqueXattr && !fstree.KeepsXattr(attr) {
			continue
		}
		value, err := sized(func(buf []byte) (int, error) { return unix.Lgetxattr(fdPath(dir)+"/"+name, attr, buf) })
		switch {
		case err != nil:
			return fmt.Errorf("attribute %q: %w", attr, err)
		case attr == opaqueXattr:
			m.Opaque = m.Opaque || value == "y"
		default:
			m.Xattrs = append(m.Xattrs, fstree.Xattr{Name: attr, Value: value})
		}
	}
	return nil
}

var lacksListxattrat atomic.Bool

// listXattrs uses a call from Linux 6.13 if it can. A path through /proc costs as much as the rest of a scan.
func listXattrs(dir int, name string, buf []byte) (int, error) {
	if p, err := unix.BytePtrFromString(name); err == nil && !lacksListxattrat.Load() {
		n, _, errno := unix.Syscall6(unix.SYS_LISTXATTRAT, uintptr(dir), uintptr(unsafe.Pointer(p)), unix.AT_SYMLINK_NOFOLLOW,
			uintptr(unsafe.Pointer(unsafe.SliceData(buf))), uintptr(len(buf)), 0)
		if errno == 0 {
			return int(n), nil
		}
		lacksListxattrat.Store(errno == unix.ENOSYS || errno == unix.EPERM) // the second is a seccomp filter's answer
	}
	return unix.Llistxattr(fdPath(dir)+"/"+name, buf)
}

// sized calls an xattr function with a small buffer, then with the largest that the kernel can fill.
func sized(get func([]byte) (int, error)) (string, error) {
	buf := make([]byte, 256)
	n, err := get(buf)
	if errors.Is(err, unix.ERANGE) {
		buf = make([]byte, 64<<10)
		n, err = get(buf)
	}
	if err != nil {
		return "", err
	}
	return string(buf[:n]), nil
}

func chown(fd int, owner fstree.Owner) error { return unix.Fchown(fd, owner.UID, owner.GID) }

// setMeta applies m to an open file. The order matters: chown clears the setuid
// bit and file capabilities.
func setMeta(fd int, m *fstree.Meta) error {
	if err := chown(fd, m.Owner); err != nil {
		return fmt.Errorf("set owner %d:%d: %w", m.UID, m.GID, err)
	}
	if err := unix.Fchmod(fd, m.Mode); err != nil {
		return err
	}
	for _, x := range m.Xattrs {
		if !fstree.KeepsXattr(x.Name) {
			continue
		}
		if err := unix.Fsetxattr(fd, x.Name, []byte(x.Value), 0); err != nil {
			return fmt.Errorf("set attribute %q: %w", x.Name, err)
		}
	}
	return nil
}

// dropXattrs removes the kept attributes of a directory that is about to get new ones.
func dropXattrs(fd int) error {
	old := fstree.Meta{Kind: fstree.Dir}
	err := completeMeta(fd, ".", &old, "")
	for _, x := range old.Xattrs {
		err = errors.Join(err, unix.Fremovexattr(fd, x.Name))
	}
	return err
}

func setTime(dir int, name string, t fstree.Time) error {
	ts := unix.Timespec{Sec: t.Sec, Nsec: t.Nsec}
	return unix.UtimesNanoAt(dir, name, []unix.Timespec{ts, ts}, unix.AT_SYMLINK_NOFOLLOW)
}
