package rootfs

import (
	"errors"
	"io/fs"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// Root is an open directory that stands for "/".
type Root struct {
	dir *os.File
	fd  int
}

// Open opens dir, a path that the caller trusts.
func Open(dir string) (*Root, error) {
	f, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	return &Root{f, int(f.Fd())}, nil
}

// Close releases the directory. No other call may be under way.
func (r *Root) Close() error { return r.dir.Close() }

// Path returns a path to the root that holds in this process while the root is open.
func (r *Root) Path() string { return fdPath(r.fd) }

func fdPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

// resolve opens p as a process whose root is r would.
func (r *Root) resolve(p string, flags int) (int, error) {
	how := unix.OpenHow{
		Flags:   uint64(flags | unix.O_CLOEXEC),
		Resolve: unix.RESOLVE_IN_ROOT | unix.RESOLVE_NO_MAGICLINKS,
	}
	for tries := 0; ; tries++ {
		// EAGAIN means that a rename somewhere kept the kernel from proving a ".." safe.
		fd, err := unix.Openat2(r.fd, p, &how)
		if !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.EINTR) || tries == 1000 {
			return fd, err
		}
	}
}

// Sub opens the directory at p as a root of its own.
func (r *Root) Sub(p string) (*Root, error) {
	fd, err := r.resolve(p, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return nil, pathError("open", p, err)
	}
	return &Root{os.NewFile(uintptr(fd), p), fd}, nil
}

// OpenTerminal returns the master of a new pseudo-terminal of the root's own, set not to block.
func (r *Root) OpenTerminal() (fd int, err error) {
	// A mount point that the sandbox cannot replace, unlike the link /dev/ptmx.
	return r.resolve("/dev/pts/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK)
}

// IsFile reports whether p leads to a regular file.
func (r *Root) IsFile(p string) bool {
	fd, err := r.resolve(p, unix.O_PATH)
	if err != nil {
		return false
	}
	defer closeFD(fd)
	var st unix.Stat_t
	return unix.Fstat(fd, &st) == nil && st.Mode&unix.S_IFMT == unix.S_IFREG
}

const (
	dirFlags = unix.O_RDONLY | unix.O_DIRECTORY | unix.O_NOFOLLOW | unix.O_CLOEXEC
	// fileFlags do no harm if the file has been swapped for a FIFO or a terminal.
	fileFlags = unix.O_RDONLY | unix.O_NOFOLLOW | unix.O_NONBLOCK | unix.O_NOCTTY | unix.O_CLOEXEC
)

func closeFD(fd int) { _ = unix.Close(fd) }

func pathError(op, p string, err error) error {
	if err == nil {
		return nil
	}
	if p == "" || p[0] != '/' {
		p = "/" + p
	}
	return &fs.PathError{Op: op, Path: p, Err: err}
}

// notThere reports whether a path, or one of its parents, is not what it was taken for.
func notThere(err error) bool {
	return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP)
}
