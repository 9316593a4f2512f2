package tasks

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
)

func TestPreparationThatFailedIsDoneAgain(t *testing.T) {
	s := slot{dir: t.TempDir()}
	file := filepath.Join(s.dir, "hosts")
	testbed.Check(t, os.Mkdir(file, 0o700))
	testbed.WantErr(t, s.prepare(), syscall.EISDIR)

	testbed.Check(t, os.Remove(file))
	testbed.Check(t, s.prepare())
	_, err := os.Stat(file)
	testbed.Check(t, err)
}
