package renames

import (
	"bytes"
	"io/fs"
	"os"
	"path"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/rootfs"
)

// call is a rename that is waiting to be carried out. All of it comes from the sandbox.
type call struct {
	id       uint64
	pid      int
	from, to argument
	flags    uint32
}

// argument is the address of a path in the caller's memory, and the descriptor that the path starts from.
type argument struct {
	dir     int32
	address uintptr
}

func callOf(name string, n *notification) call {
	c := call{id: n.id, pid: int(n.pid)}
	if name == "rename" {
		c.from = argument{dir: unix.AT_FDCWD, address: uintptr(n.args[0])}
		c.to = argument{dir: unix.AT_FDCWD, address: uintptr(n.args[1])}
		return c
	}
	c.from = argument{dir: int32(n.args[0]), address: uintptr(n.args[1])}
	c.to = argument{dir: int32(n.args[2]), address: uintptr(n.args[3])}
	if name == "renameat2" {
		c.flags = uint32(n.args[4])
	}
	return c
}

// place is a name in an open directory.
type place struct {
	parent *rootfs.Root
	name   string
}

func (p place) close() {
	if p.parent != nil {
		_ = p.parent.Close()
	}
}

func (p place) isDir() bool {
	info, err := p.parent.Lstat(p.name)
	return err == nil && info.IsDir()
}

func statOf(info fs.FileInfo) *syscall.Stat_t { return info.Sys().(*syscall.Stat_t) }

// directories returns those that the call would move within the file system
// on device. It returns none for a call that is sure to be refused. The caller closes them.
func (c call) directories(device uint64) (dirs []place) {
	root, err := rootfs.Open(c.proc("root"))
	if err != nil {
		return nil
	}
	defer root.Close()
	from, ok := c.locate(root, c.from)
	if !ok {
		return nil
	}
	exchange := c.flags&unix.RENAME_EXCHANGE != 0
	if !exchange && !from.isDir() {
		from.close()
		return nil
	}

	to, ok := c.locate(root, c.to)
	possible := ok && c.mayChange(from.parent, device) && c.mayChange(to.parent, device)
	if possible && from.isDir() {
		dirs = append(dirs, from)
	} else {
		from.close()
	}
	if possible && exchange && to.isDir() {
		dirs = append(dirs, to)
	} else {
		to.close()
	}
	return dirs
}

func (c call) proc(name string) string { return "/proc/" + strconv.Itoa(c.pid) + "/" + name }

// locate finds the place that an argument names, without ever leaving the caller's root.
func (c call) locate(root *rootfs.Root, arg argument) (place, bool) {
	p, ok := c.readPath(arg.address)
	if !ok {
		return place{}, false
	}
	if !path.IsAbs(p) {
		start, err := c.pathOf(arg.dir)
		if err != nil {
			return place{}, false
		}
		p = start + "/" + p
	}
	dir, name := path.Split(strings.TrimRight(p, "/"))
	if name == "" || name == "." || name == ".." {
		return place{}, false
	}
	parent, err := root.Sub(dir)
	return place{parent: parent, name: name}, err == nil
}

// pathOf returns the path, from the caller's root, of one of its descriptors or of its working directory.
func (c call) pathOf(fd int32) (string, error) {
	link := "cwd"
	if fd != unix.AT_FDCWD {
		link = "fd/" + strconv.Itoa(int(fd))
	}
	p, err := os.Readlink(c.proc(link))
	if err != nil {
		return "", err
	}
	root, err := os.Readlink(c.proc("root"))
	return strings.TrimPrefix(p, root), err
}

// readPath copies a string out of the caller's memory.
func (c call) readPath(address uintptr) (string, bool) {
	buf := make([]byte, unix.PathMax)
	local := []unix.Iovec{{Base: &buf[0]}}
	local[0].SetLen(len(buf))
	// The next page may not be mapped. In two pieces, the first is read all the same.
	first := min(len(buf), os.Getpagesize()-int(address%uintptr(os.Getpagesize())))
	remote := []unix.RemoteIovec{{Base: address, Len: first}, {Base: address + uintptr(first), Len: len(buf) - first}}
	n, err := unix.ProcessVMReadv(c.pid, local, remote, 0)
	if err != nil {
		return "", false
	}
	p, _, ended := bytes.Cut(buf[:n], []byte{0})
	return string(p), ended && len(p) > 0
}

// mayChange reports whether a directory is on device, and the caller is not plainly
// forbidden to write in it. That spares the copying for a rename that will fail anyway.
func (c call) mayChange(dir *rootfs.Root, device uint64) bool {
	info, err := dir.Lstat(".")
	if err != nil || statOf(info).Dev != device {
		return false
	}
	process, err := os.Stat(c.proc("."))
	if err != nil {
		return false
	}
	user := statOf(process).Uid
	return user == 0 || user == statOf(info).Uid || info.Mode()&0o022 != 0
}
