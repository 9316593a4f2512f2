package main

import (
	"bufio"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// operation is a line of input: DIR USER SECONDS NANOSECONDS NAME P Q N.
type operation struct {
	dir  string
	user int
	// time is given to every file whose modification time the operation moves.
	time       unix.Timespec
	name, p, q string
	n          int
}

// runOperations makes raw system calls, as its input says, and prints a line for each with all that came of it.
func runOperations() {
	runtime.LockOSThread() // the user is this thread's alone
	out := bufio.NewWriter(os.Stdout)
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		var o operation
		must(fmt.Sscan(lines.Text(), &o.dir, &o.user, &o.time.Sec, &o.time.Nsec, &o.name, &o.p, &o.q, &o.n))
		check(os.Chdir(o.dir))
		parent := filepath.Dir(o.p) + "/"
		var before unix.Stat_t
		_ = unix.Stat(parent, &before) // without one, the operation fails for that
		check(errors.Join(unix.Setfsgid(o.user), unix.Setfsuid(o.user)))
		result, err := o.run()
		check(errors.Join(unix.Setfsuid(0), unix.Setfsgid(0)))
		if errors.Is(err, unix.ENOTEMPTY) {
			// When ext4 takes back a rename that was to leave a whiteout, it moves the parent's time.
			check(unix.UtimesNano(parent, []unix.Timespec{before.Atim, before.Mtim}))
		}
		if errno, failed := errors.AsType[unix.Errno](err); failed {
			result = unix.ErrnoName(errno)
		} else {
			check(err)
			result = "ok " + result
		}
		fmt.Fprintln(out, result, "| moved the times of", o.fixTimes())
	}
	check(out.Flush())
}

func (o *operation) run() (string, error) {
	switch o.name {
	case "read":
		return read(o.p)
	case "stat":
		return describe(o.p, map[uint64]string{})
	case "tree":
		return tree()
	case "write-while-open":
		return o.writeWhileOpen()
	case "rename-while-open":
		return o.renameWhileOpen()
	}
	return "", o.change()
}

func (o *operation) change() error {
	switch o.name {
	case "write":
		return o.write(unix.O_CREAT)
	case "append":
		return o.write(unix.O_APPEND)
	case "truncate":
		return unix.Truncate(o.p, int64(o.n%8))
	case "mkdir":
		return unix.Mkdir(o.p, 0o777)
	case "rmdir":
		return unix.Rmdir(o.p)
	case "unlink":
		return unix.Unlink(o.p)
	case "remove-all":
		return removeAll(o.p)
	case "remake":
		if err := removeAll(o.p); err != nil {
			return err
		}
		return unix.Mkdir(o.p, 0o777)
	case "rename":
		return unix.Rename(o.p, o.q)
	case "rename-noreplace":
		return unix.Renameat2(unix.AT_FDCWD, o.p, unix.AT_FDCWD, o.q, unix.RENAME_NOREPLACE)
	case "exchange":
		return unix.Renameat2(unix.AT_FDCWD, o.p, unix.AT_FDCWD, o.q, unix.RENAME_EXCHANGE)
	case "link":
		return unix.Link(o.p, o.q)
	case "link-new":
		_ = unix.Unlink(o.p) // if something stays there, the next call says so
		if err := o.write(unix.O_CREAT | unix.O_EXCL); err != nil {
			return err
		}
		return unix.Link(o.p, o.q)
	case "symlink":
		return unix.Symlink(filepath.Base(o.q), o.p)
	case "mkfifo":
		return unix.Mkfifo(o.p, 0o666)
	case "chmod":
		modes := []uint32{0o777, 0o755, 0o700, 0o644, 0o4755, 0o2775, 0o1777, 0}
		return unix.Chmod(o.p, modes[o.n%len(modes)])
	case "chown":
		return unix.Lchown(o.p, o.n%2*1234, o.n/2%2*1234)
	case "touch":
		return unix.UtimesNanoAt(unix.AT_FDCWD, o.p, []unix.Timespec{o.time, o.time}, unix.AT_SYMLINK_NOFOLLOW)
	case "setxattr":
		return unix.Lsetxattr(o.p, fmt.Sprint("user.", o.n%2), []byte{byte(o.n)}, 0)
	case "removexattr":
		return unix.Lremovexattr(o.p, fmt.Sprint("user.", o.n%2))
	case "setacl":
		kinds := []string{"system.posix_acl_access", "system.posix_acl_default"}
		return unix.Setxattr(o.p, kinds[o.n%2], []byte(aclFor1234), 0)
	}
	return fmt.Errorf("unknown operation %q", o.name)
}

// aclFor1234 is user::rwx,user:1234:rwx,group::r-x,mask::rwx,other::r-x.
const aclFor1234 = "\x02\x00\x00\x00" + "\x01\x00\x07\x00\xff\xff\xff\xff" + "\x02\x00\x07\x00\xd2\x04\x00\x00" +
	"\x04\x00\x05\x00\xff\xff\xff\xff" + "\x10\x00\x07\x00\xff\xff\xff\xff" + "\x20\x00\x05\x00\xff\xff\xff\xff"

func (o *operation) write(flags int) error {
	fd, err := unix.Open(o.p, flags|unix.O_WRONLY|unix.O_NONBLOCK, 0o666)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	_, err = unix.Pwrite(fd, []byte{byte('a' + o.n%26)}, int64(o.n%4))
	return err
}

func read(p string) (string, error) {
	fd, err := unix.Open(p, unix.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return "", err
	}
	defer unix.Close(fd)
	return readOpen(fd)
}

func readOpen(fd int) (string, error) {
	buf := make([]byte, 4096)
	n, err := unix.Pread(fd, buf, 0)
	return fmt.Sprintf("%q", buf[:max(n, 0)]), err
}

// writeWhileOpen tells whether one who had the file open for reading sees a write, and still has the same file.
func (o *operation) writeWhileOpen() (string, error) {
	fd, err := unix.Open(o.p, unix.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return "", err
	}
	defer unix.Close(fd)
	var before, after unix.Stat_t
	check(unix.Fstat(fd, &before))
	if err := o.write(0); err != nil {
		return "", err
	}
	check(unix.Stat(o.p, &after))
	content, err := readOpen(fd)
	return fmt.Sprint(content, " same inode: ", before.Dev == after.Dev && before.Ino == after.Ino), err
}

// renameWhileOpen tells whether a directory that was open is the one with the new name, and can be written in.
func (o *operation) renameWhileOpen() (string, error) {
	fd, err := unix.Open(o.p, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW, 0)
	if err != nil {
		return "", err
	}
	defer unix.Close(fd)
	var before, after unix.Stat_t
	check(unix.Fstat(fd, &before))
	if err := unix.Rename(o.p, o.q); err != nil {
		return "", err
	}
	if err := unix.Lstat(o.q, &after); err != nil {
		return "", err
	}
	return fmt.Sprint("same inode: ", before.Ino == after.Ino, "; mkdir: ", unix.Mkdirat(fd, "c", 0o777)), nil
}

// removeAll goes in the order of names, so that what a failure leaves does not depend on the file system.
func removeAll(p string) error {
	err := unix.Unlink(p)
	if !errors.Is(err, unix.EISDIR) {
		return err
	}
	children, err := os.ReadDir(p)
	if err != nil {
		return err
	}
	for _, child := range children {
		if err := removeAll(p + "/" + child.Name()); err != nil {
			return err
		}
	}
	return unix.Rmdir(p)
}

// fixTimes gives the operation's time to the files that have the clock's, and returns their names.
func (o *operation) fixTimes() (moved []string) {
	const recent = 1_500_000_000
	check(filepath.WalkDir(".", func(p string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if must(entry.Info()).ModTime().Unix() < recent {
			return nil
		}
		moved = append(moved, p)
		return unix.UtimesNanoAt(unix.AT_FDCWD, p, []unix.Timespec{o.time, o.time}, unix.AT_SYMLINK_NOFOLLOW)
	}))
	return moved
}

// tree describes all files below the working directory.
func tree() (string, error) {
	var all []string
	firstNames := map[uint64]string{}
	err := filepath.WalkDir(".", func(p string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		description, err := describe(p, firstNames)
		all = append(all, description)
		return err
	})
	return strings.Join(all, "; "), err
}

// describe leaves out what differs between two copies of a tree: inode numbers,
// the times of access and change, and a directory's size and number of links.
func describe(p string, firstNames map[uint64]string) (string, error) {
	info, err := os.Lstat(p)
	if err != nil {
		return "", err
	}
	st := info.Sys().(*syscall.Stat_t)
	text := fmt.Sprintf("%s %v %d:%d %d.%d%s", p, info.Mode(), st.Uid, st.Gid, st.Mtim.Sec, st.Mtim.Nsec, attributes(p))
	if info.IsDir() {
		return text, nil
	}
	if firstNames[st.Ino] == "" {
		firstNames[st.Ino] = p
	}
	text += fmt.Sprintf(" %d links, the first %s", st.Nlink, firstNames[st.Ino])
	if target, err := os.Readlink(p); err == nil {
		return text + " -> " + target, nil
	}
	content, _ := read(p) // a FIFO has none, and the user may not be allowed to
	return text + " " + content, nil
}

func attributes(p string) (text string) {
	buf := make([]byte, 4096)
	names := strings.Split(string(buf[:must(unix.Llistxattr(p, buf))]), "\x00")
	slices.Sort(names)
	for _, name := range names {
		if strings.HasPrefix(name, "user.") || strings.HasPrefix(name, "system.posix_acl_") {
			n, _ := unix.Lgetxattr(p, name, buf) // the user may not be allowed to
			text += fmt.Sprintf(" %s=%x", name, buf[:max(n, 0)])
		}
	}
	return text
}
