package local

import (
	"testing"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/internal/testbed"
)

// A directory that is renamed and renamed back has a redirect, while the directories in it seem untouched.
func TestWatcherListsAllOfARenamedDirectory(t *testing.T) {
	needWatcher(t)
	if !host.IDs().Whole() {
		t.Skip("only root's overlays have redirects")
	}
	w, release := newTwins(t)
	defer release()
	root := w.merged.Path()
	snapshot := func(wantSkip bool) {
		t.Helper()
		skipped, err := w.compare(t.Context())
		testbed.Check(t, err)
		testbed.Equal(t, "skipped what was not touched", skipped, wantSkip)
	}
	testbed.Check(t, writeAt(root+"/a/a/new", unix.O_CREAT, 1))
	snapshot(false)

	testbed.Check(t, unix.Rename(root+"/a", root+"/c"))
	testbed.Check(t, unix.Rename(root+"/c", root+"/a"))
	snapshot(true)
	testbed.Equal(t, "the size of the lower file", w.fast.Find("a/a/x").Size, int64(len("lower")))

	testbed.Check(t, unix.Truncate(root+"/a/a/x", 1))
	snapshot(true)
	testbed.Equal(t, "its size after a change", w.fast.Find("a/a/x").Size, 1)
}
