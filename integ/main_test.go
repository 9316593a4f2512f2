package integ

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"go.uber.org/goleak"

	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/internal/testbed"
)

// bin is the directory of the programs under test.
var bin string

func TestMain(m *testing.M) {
	_ = local.Unshare() // each test says why it cannot run
	var err error
	if bin, err = os.MkdirTemp("", "belay-bin-"); err == nil {
		err = build()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	goleak.VerifyTestMain(watched{m}, goleak.Cleanup(func(status int) {
		_ = os.RemoveAll(bin)
		os.Exit(status)
	}))
}

// watched is the tests, which also fail if a process hangs.
type watched struct{ *testing.M }

func (w watched) Run() int {
	flag.Parse()
	stop := endHungProcesses()
	status := w.M.Run()
	if stop() {
		return 1
	}
	return status
}

// build does what "go install ./cmd/..." does.
func build() error {
	if built := testbed.Programs(); built != "" {
		// The copy is within the reach of other users, wherever this checkout is.
		if err := os.CopyFS(bin, os.DirFS(built)); err != nil {
			return err
		}
		return os.Chmod(bin, 0o755)
	}
	cmd := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-s", "-o", bin+string(filepath.Separator), "../cmd/...", "../examples/library") //nolint:noctx // no test has begun
	cmd.Stderr = os.Stderr
	if err := cmd.Run(); err != nil {
		return err
	}
	return os.Chmod(bin, 0o755)
}
