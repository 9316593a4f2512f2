package rootfs

import (
	"errors"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/fstree"
)

// cursor keeps the directories above one path open. Paths mostly come in order,
// so moving to the next costs few system calls, and no path is too long for it.
type cursor struct {
	root *Root
	// follow lets a symbolic link stand for a directory.
	follow bool
	// create, if set, is the owner of the missing directories that get made.
	create *fstree.Owner

	open []openDir
}

type openDir struct {
	path string
	fd   int
}

// parent returns the directory that holds p, valid until the next call, and p's name in it.
func (c *cursor) parent(p string) (fd int, name string, err error) {
	fd, err = c.enter(path.Dir(p))
	return fd, path.Base(p), err
}

// enter returns the directory at p, valid until the next call.
func (c *cursor) enter(p string) (int, error) {
	for len(c.open) > 0 && !fstree.Within(p, c.top().path) {
		closeFD(c.top().fd)
		c.open = c.open[:len(c.open)-1]
	}
	for at := c.top(); at.path != p; at = c.top() {
		name := p
		if at.path != "." {
			name = p[len(at.path)+1:]
		}
		name, _, _ = strings.Cut(name, "/")
		next := fstree.Join(at.path, name)
		fd, err := c.openChild(at.fd, name, next)
		if err != nil {
			return -1, pathError("open", next, err)
		}
		c.open = append(c.open, openDir{next, fd})
	}
	return c.top().fd, nil
}

func (c *cursor) top() openDir {
	if len(c.open) == 0 {
		return openDir{".", c.root.fd}
	}
	return c.open[len(c.open)-1]
}

func (c *cursor) openChild(dir int, name, p string) (int, error) {
	fd, err := unix.Openat(dir, name, dirFlags, 0)
	switch {
	case errors.Is(err, unix.ENOENT) && c.create != nil:
		if err := unix.Mkdirat(dir, name, 0o755); errors.Is(err, unix.EEXIST) {
			return unix.Openat(dir, name, dirFlags, 0)
		} else if err != nil {
			return -1, err
		}
		if fd, err = unix.Openat(dir, name, dirFlags, 0); err != nil {
			return -1, err
		}
		if err := errors.Join(chown(fd, *c.create), unix.Fchmod(fd, 0o755)); err != nil {
			closeFD(fd)
			return -1, err
		}
		return fd, nil
	case errors.Is(err, unix.ENOTDIR) && c.follow:
		return c.root.resolve(p, unix.O_RDONLY|unix.O_DIRECTORY)
	}
	return fd, err
}

func (c *cursor) close() { _, _ = c.enter(".") }
