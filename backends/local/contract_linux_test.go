package local_test

import (
	"path/filepath"
	"testing"

	"go.uber.org/goleak"

	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/container/backendtest"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
)

func TestMain(m *testing.M) {
	_ = local.Unshare() // each test says why it cannot run
	goleak.VerifyTestMain(m)
}

// newBackend returns a backend that must leave no sandbox in dir.
func newBackend(t *testing.T, dir string, blobs state.Blobs, opts ...local.Option) *local.Backend {
	t.Helper()
	testbed.Need(t, "the local backend", local.Probe(dir))
	b, err := local.New(dir, "test", blobs, opts...)
	testbed.Check(t, err)
	t.Cleanup(func() {
		testbed.Check(t, b.Close())
		if left, _ := filepath.Glob(filepath.Join(dir, "sandboxes", "*")); len(left) > 0 {
			t.Errorf("left behind: %q", left)
		}
	})
	return b
}

func factory(t *testing.T, blobs state.Blobs) container.Backend {
	// The name has what overlayfs would read as separators in its options.
	return newBackend(t, filepath.Join(t.TempDir(), "état, a:b"), blobs, local.WithWarnings(func(m string) { t.Log(m) }))
}

func TestContract(t *testing.T) {
	testbed.UseInit(t)
	backendtest.Run(t, factory)
}

func TestContractWithoutInit(t *testing.T) {
	t.Setenv("BELAY_INIT", "absent")
	backendtest.Run(t, func(t *testing.T, blobs state.Blobs) container.Backend {
		testbed.ShortFormIs(t, "Exec", "Processes", "Files", "Limits", "Confined", "ImageWithoutShell", "ReadyOnlyWhenHealthy")
		return factory(t, blobs)
	})
}
