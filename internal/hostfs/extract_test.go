package hostfs_test

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/belay-run/belay/internal/hostfs"
	"github.com/belay-run/belay/internal/tarstream"
	"github.com/belay-run/belay/internal/testbed"
)

func extract(t *testing.T, dir string, files ...testbed.File) error {
	return hostfs.Extract(dir, tarstream.Read(bytes.NewReader(testbed.Tar(t, files...)), tarstream.Plain))
}

func TestExtractStaysInside(t *testing.T) {
	outside := testbed.NewOutside(t)
	for name, files := range outside.Attacks() {
		dir := t.TempDir()
		t.Log(name, extract(t, dir, files...))
		testbed.NotStored(t, dir, outside.Secret)
	}
	outside.Check(t)
}

func TestExtractFollowsNoLinkOfAnEarlierCopy(t *testing.T) {
	outside, dir := testbed.NewOutside(t), t.TempDir()
	testbed.Check(t, extract(t, dir, testbed.File{Name: "d", Link: outside.Dir}, testbed.File{Name: "f", Link: outside.Dir + "/secret"}))
	testbed.Check(t, extract(t, dir, testbed.File{Name: "d/"}, testbed.File{Name: "d/secret"}, testbed.File{Name: "f", Mode: 0o6755}))
	outside.Check(t)
	info, err := os.Lstat(filepath.Join(dir, "f"))
	testbed.Check(t, err)
	testbed.Equal(t, "mode", info.Mode(), 0o755)
}
