package rootfs

import (
	"fmt"
	"hash/fnv"
	"io"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/fstree"
)

// maxMarked is how many files below an omitted directory go into its mark. The user may
// have excluded it for its size, so a change that lies deeper than these goes unnoticed.
const maxMarked = 2000

// omit notes in n, the directory that is open as dir, that its child name is left out.
// old is the same directory in the last scan.
func (s *scan) omit(dir int, name string, n, old *fstree.Node) {
	var st unix.Stat_t
	err := unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW)
	if err != nil || metaOf(&st).Kind == 0 {
		return // a whiteout or a socket holds nothing that could be lost
	}
	omission := fstree.Omission{Name: name, Mark: fstree.Written}
	if s.first || wasThereAtFirst(old, name) {
		omission.Mark = mark(dir, name, &st)
	}
	n.Omitted = append(n.Omitted, omission)
}

// wasThereAtFirst reports whether every scan up to that of dir has had the omission. One that
// appeared later needs no fingerprint, so what a sandbox installs there costs later scans nothing.
func wasThereAtFirst(dir *fstree.Node, name string) bool {
	if dir == nil {
		return false
	}
	i, found := slices.BinarySearchFunc(dir.Omitted, name, func(o fstree.Omission, name string) int {
		return strings.Compare(o.Name, name)
	})
	return found && dir.Omitted[i].Mark != fstree.Written
}

// mark fingerprints a file and the nearest of those below it. It is the same in every process.
func mark(parent int, name string, st *unix.Stat_t) uint64 {
	hash := fnv.New64a()
	fmt.Fprintln(hash, stampOf(st).ChangeTime)
	var queue []string
	if metaOf(st).Kind == fstree.Dir {
		queue = append(queue, name)
	}
	for room := maxMarked; room > 0 && len(queue) > 0; {
		subdirs, files := markChildren(hash, parent, queue[0], room)
		queue = append(queue[1:], subdirs...)
		room -= files
	}
	return max(hash.Sum64(), fstree.Written+1)
}

// markChildren writes the change times of up to room files in the directory p to w. It skips
// what it cannot read, as an excluded file must not fail a snapshot.
func markChildren(w io.Writer, parent int, p string, room int) (subdirs []string, files int) {
	dir, err := unix.Openat(parent, p, dirFlags, 0)
	if err != nil {
		return nil, 0
	}
	defer closeFD(dir)
	names, _ := readNames(dir)
	names = names[:min(len(names), room)]
	for _, name := range names {
		var st unix.Stat_t
		if unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW) != nil {
			continue
		}
		fmt.Fprintln(w, name, stampOf(&st).ChangeTime)
		if metaOf(&st).Kind == fstree.Dir {
			subdirs = append(subdirs, p+"/"+name)
		}
	}
	return subdirs, len(names)
}
