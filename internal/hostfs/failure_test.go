package hostfs_test

import (
	"io"
	"os"
	"path/filepath"
	"testing"
	"testing/iotest"
	"time"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/hostfs"
	"github.com/belay-run/belay/internal/testbed"
)

func TestFileThatIsCutShortDoesNotLookWhole(t *testing.T) {
	dir := t.TempDir()
	modified := time.Unix(1e9, 0)
	entry := fstree.Entry{Path: "f", Meta: fstree.Meta{Kind: fstree.File, Mode: 0o755, ModTime: fstree.TimeOf(modified)}}
	entry.Size = 10
	err := hostfs.Extract(dir, func(sink fstree.Sink) error { return sink(entry, iotest.ErrReader(io.ErrClosedPipe)) })
	testbed.WantErr(t, err, io.ErrClosedPipe)
	info, err := os.Stat(filepath.Join(dir, "f"))
	testbed.Check(t, err)
	testbed.Equal(t, "its mode", info.Mode(), 0o600)
	testbed.Equal(t, "it has the whole file's time", info.ModTime().Equal(modified), false)
}
