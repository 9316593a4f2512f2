package rootfs

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"path"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/fstree"
)

// maxWatched bounds the kernel's memory: a watched inode stays in its cache, at about 1 KiB.
const maxWatched = 250_000

// A write through a mapping raises no event but that of the close which ends it.
const watchedEvents = unix.FAN_MODIFY | unix.FAN_CLOSE_WRITE | unix.FAN_ATTRIB | unix.FAN_CREATE | unix.FAN_DELETE |
	unix.FAN_MOVE | unix.FAN_MOVE_SELF | unix.FAN_DELETE_SELF | unix.FAN_ONDIR

// Watcher makes the scans of one large tree cost what changed in it. The kernel
// says which inodes were touched, and a scan enters only the directories above
// those. Whenever that cannot be vouched for, the scan is a full one.
//
// Every inode is watched, not just the directories: a file can be changed
// through a new hard link that is gone again by the next scan.
type Watcher struct {
	// MinFiles is the size below which a tree is not worth watching.
	MinFiles int

	// tree is the last scan, all of whose files are watched. If it is nil, group is not open.
	tree  *fstree.Node
	group int
	// paths has the names that each file handle has had. held counts them, up to room.
	paths      map[handle][]string
	held, room int
	// refused is set once the kernel or the file system has said no.
	refused bool
	// following counts the goroutine that sets watches, which has the fields above to itself.
	following sync.WaitGroup
}

// Scan is src.Scan. No file of the tree may be open for writing, or mapped;
// if one may be, call Stop and then src.Scan.
//
// New files are watched while the caller reads them. They must hold still until Wait returns.
func (w *Watcher) Scan(ctx context.Context, src Source, prev *fstree.Node) (*fstree.Node, error) {
	if w.Wait(); prev != w.tree {
		w.Stop()
	}
	if w.tree != nil {
		src.touched = w.touched()
	}
	tree, err := src.Scan(ctx, prev)
	if err != nil {
		w.Stop()
		return nil, err
	}
	w.following.Go(func() {
		if err := w.follow(src.Root, tree); err != nil {
			w.release()
			w.refused = !errors.Is(err, errNoRoom)
		}
	})
	return tree, nil
}

// Wait returns when the files of the last scan may change again.
func (w *Watcher) Wait() { w.following.Wait() }

// Stop releases the watches. A later Scan sets them again.
func (w *Watcher) Stop() {
	w.Wait()
	w.release()
}

func (w *Watcher) release() {
	if w.tree != nil {
		closeFD(w.group)
	}
	w.tree, w.paths, w.held = nil, nil, 0
}

var errNoRoom = errors.New("too many names to remember")

// follow watches what is new in tree.
func (w *Watcher) follow(root *Root, tree *fstree.Node) (err error) {
	old := w.tree
	if old == nil {
		var files int
		tree.Walk(".", func(string, *fstree.Node) bool { files++; return true })
		if w.refused || files < w.MinFiles || files > maxWatched || !overlayPassesEvents() {
			return nil
		}
		flags := unix.FAN_CLASS_NOTIF | unix.FAN_REPORT_FID | unix.FAN_UNLIMITED_MARKS | unix.FAN_NONBLOCK | unix.FAN_CLOEXEC
		if w.group, err = unix.FanotifyInit(uint(flags), 0); errors.Is(err, unix.EPERM) {
			w.group, err = unix.FanotifyInit(uint(flags&^unix.FAN_UNLIMITED_MARKS), 0) // an ordinary user has a quota
		}
		if err != nil {
			return err
		}
		// The names of files that are gone pile up, until there is no room and all starts afresh.
		w.paths, w.room = make(map[handle][]string, files), min(2*files+10_000, maxWatched)
	}
	w.tree = tree
	return w.watch(root.fd, ".", old, tree)
}

func (w *Watcher) watch(parent int, p string, old, n *fstree.Node) error {
	if n == old || n.Kind == fstree.Whiteout {
		return nil
	}
	err := unix.FanotifyMark(w.group, unix.FAN_MARK_ADD|unix.FAN_MARK_DONT_FOLLOW, watchedEvents, parent, n.Name)
	if errors.Is(err, unix.ENOENT) {
		// It is in a lower layer, below a redirect. To change, it must be copied here, which its parent reports.
		return nil
	}
	if err != nil {
		return err
	}
	found, _, err := unix.NameToHandleAt(parent, n.Name, 0)
	if err != nil {
		return err
	}
	if h := handle(found.Bytes()); !slices.Contains(w.paths[h], p) {
		if w.held++; w.held > w.room {
			return errNoRoom
		}
		w.paths[h] = append(w.paths[h], p)
	}
	if len(n.Children) == 0 {
		return nil
	}
	dir, err := unix.Openat(parent, n.Name, dirFlags, 0)
	if err != nil {
		return err
	}
	defer closeFD(dir)
	for _, child := range n.Children {
		if err := w.watch(dir, fstree.Join(p, child.Name), old.Child(child.Name), child); err != nil {
			return err
		}
	}
	return nil
}

// touched empties the queue of events. It returns their paths and all above
// those, or nil if an event was lost or makes no sense.
func (w *Watcher) touched() map[string]bool {
	touched, sure := map[string]bool{".": true}, true
	buf := direntBuffers.Get().(*[32 << 10]byte)
	defer direntBuffers.Put(buf)
	for {
		n, err := unix.Read(w.group, buf[:])
		if errors.Is(err, unix.EAGAIN) && sure {
			return touched
		} else if err != nil {
			return nil
		}
		for events := buf[:n]; len(events) > 0; {
			length := binary.NativeEndian.Uint32(events)
			paths := w.paths[handleOf(events[:length])]
			events, sure = events[length:], sure && paths != nil
			for _, p := range paths {
				for ; !touched[p]; p = path.Dir(p) {
					touched[p] = true
				}
			}
		}
	}
}

// handle names an inode for good: unlike its number, it is not used again.
type handle string

// handleOf returns the file that an event is about. The event of an overflow has none.
func handleOf(event []byte) handle {
	// After the metadata come a header of 4 bytes, the file system's ID of 8, and a struct file_handle.
	const lengthAt = unix.FAN_EVENT_METADATA_LEN + 4 + 8
	const bytesAt = lengthAt + 8
	if len(event) < bytesAt {
		return ""
	}
	return handle(event[bytesAt:][:binary.NativeEndian.Uint32(event[lengthAt:])])
}

// overlayPassesEvents reports whether a write through an overlay raises events on the file beneath it.
var overlayPassesEvents = sync.OnceValue(func() bool {
	var system unix.Utsname
	var major, minor int
	_ = unix.Uname(&system)
	_, _ = fmt.Sscanf(unix.ByteSliceToString(system.Release[:]), "%d.%d", &major, &minor) // unknown counts as old
	return major > 6 || major == 6 && minor >= 6
})
