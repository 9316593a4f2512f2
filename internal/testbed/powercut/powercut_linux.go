package powercut

import (
	"bytes"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/internal/testbed"
)

// inode is a file, as it was last synced and as it was last seen.
type inode struct {
	mode        uint32
	target      string
	xattrs      map[string]string
	synced, now content
}

type content struct {
	data    []byte
	entries map[string]*inode
}

// Disk follows one directory. There can be one at a time.
type Disk struct {
	root *inode

	mu     sync.Mutex
	inodes map[uint64]*inode
	// held keeps the numbers of inodes from being used again.
	held []int
}

// Watch takes dir as it is now to be on the disk. Until stop, it calls cut before each sync below dir.
func Watch(dir string, cut func(*Disk)) (stop func()) {
	d := &Disk{inodes: map[uint64]*inode{}}
	d.root = d.look(dir, 0)
	d.root.sync(true)
	hook := func(f *os.File, tree bool) {
		info, err := f.Stat()
		if err != nil || !strings.HasPrefix(f.Name(), dir) {
			return
		}
		d.mu.Lock()
		defer d.mu.Unlock()
		d.look(dir, 0)
		cut(d)
		if n := d.inodes[info.Sys().(*syscall.Stat_t).Ino]; n != nil {
			n.sync(tree)
		}
	}
	durable.BeforeSync.Store(&hook)
	return func() {
		durable.BeforeSync.Store(nil)
		d.look(dir, 0)
		cut(d)
		for _, fd := range d.held {
			_ = unix.Close(fd)
		}
	}
}

// look brings an inode up to date. It returns nil for a file that has just gone.
func (d *Disk) look(p string, depth int) *inode {
	fd, err := unix.Open(p, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	var st unix.Stat_t
	_ = unix.Fstat(fd, &st) // cannot fail
	n := d.inodes[st.Ino]
	if n == nil {
		n = &inode{mode: st.Mode}
		d.inodes[st.Ino], d.held = n, append(d.held, fd)
	} else {
		defer unix.Close(fd)
	}
	self := "/proc/self/fd/" + strconv.Itoa(fd)
	switch n.mode = st.Mode; st.Mode & unix.S_IFMT {
	case unix.S_IFLNK:
		buf := make([]byte, unix.PathMax)
		length, _ := unix.Readlinkat(fd, "", buf)
		n.target = string(buf[:length])
	case unix.S_IFREG:
		if data, _ := os.ReadFile(self); !bytes.Equal(data, n.now.data) {
			n.now.data = data
		}
	case unix.S_IFDIR:
		n.now.entries, n.xattrs = map[string]*inode{}, xattrsOf(self)
		// A live sandbox's files are never synced, and never read again.
		if depth == 2 && filepath.Base(filepath.Dir(p)) == "sandboxes" {
			break
		}
		entries, _ := os.ReadDir(self)
		for _, e := range entries {
			if child := d.look(filepath.Join(p, e.Name()), depth+1); child != nil {
				n.now.entries[e.Name()] = child
			}
		}
	}
	return n
}

func xattrsOf(p string) map[string]string {
	attrs, list := map[string]string{}, make([]byte, 4096)
	length, _ := unix.Listxattr(p, list)
	for name := range strings.FieldsFuncSeq(string(list[:max(length, 0)]), func(r rune) bool { return r == 0 }) {
		value := make([]byte, 4096)
		length, _ := unix.Getxattr(p, name, value)
		attrs[name] = string(value[:max(length, 0)])
	}
	return attrs
}

func (n *inode) sync(tree bool) {
	if n.synced = n.now; tree {
		for _, child := range n.now.entries {
			child.sync(true)
		}
	}
}

// Remains is one outcome of a cut.
type Remains struct {
	mode    uint32
	target  string
	xattrs  map[string]string
	data    []byte
	entries map[string]*Remains
}

// Cut returns an outcome in which each change that is not synced lasts with the given chance.
func (d *Disk) Cut(random *rand.Rand, chance float64) *Remains {
	return d.root.remains(func() bool { return random.Float64() < chance }, random)
}

func (n *inode) remains(lasts func() bool, random *rand.Rand) *Remains {
	r := &Remains{mode: n.mode, target: n.target, xattrs: n.xattrs, data: n.synced.data, entries: map[string]*Remains{}}
	if old, now := n.synced.data, n.now.data; !bytes.Equal(old, now) && lasts() {
		// The new length is recorded as far as any point, and each sector is written or not.
		r.data = slices.Clone(now)
		if !lasts() && len(now) > len(old) {
			r.data = r.data[:len(old)+random.IntN(len(now)-len(old))]
		}
		for at := 0; at < len(r.data); at += 512 {
			if sector := r.data[at:min(at+512, len(r.data))]; !lasts() {
				clear(sector)
				copy(sector, old[min(at, len(old)):])
			}
		}
	}
	names := slices.Concat(slices.Collect(maps.Keys(n.synced.entries)), slices.Collect(maps.Keys(n.now.entries)))
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		child := n.synced.entries[name]
		if now := n.now.entries[name]; now != child && lasts() {
			child = now
		}
		if child != nil {
			r.entries[name] = child.remains(lasts, random)
		}
	}
	return r
}

// Write makes p, which must not exist, into the outcome.
func (r *Remains) Write(t testing.TB, p string) {
	t.Helper()
	switch r.mode & unix.S_IFMT {
	case unix.S_IFLNK:
		testbed.Check(t, os.Symlink(r.target, p))
	case unix.S_IFREG:
		testbed.Check(t, os.WriteFile(p, r.data, fs.FileMode(r.mode).Perm()))
	case unix.S_IFDIR:
		testbed.Check(t, unix.Mkdir(p, r.mode&0o7777))
		for name, value := range r.xattrs {
			testbed.Check(t, unix.Setxattr(p, name, []byte(value), 0))
		}
		for name, child := range r.entries {
			child.Write(t, filepath.Join(p, name))
		}
	default:
		testbed.Check(t, unix.Mknod(p, r.mode, 0))
	}
}
