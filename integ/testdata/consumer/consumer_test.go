// This is a test of another module, which can use only what belay exports.
package consumer

import (
	"os"
	"testing"

	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/state"
)

func TestMain(m *testing.M) {
	if err := local.Unshare(); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

func TestSnapshotAndRestore(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	ctx, dir := t.Context(), t.TempDir()
	with := func(use func(container.Backend)) {
		store, err := state.Open(dir)
		check(err)
		defer store.Close()
		backend, err := local.New(store.Dir(), "consumer", store.Blobs())
		check(err)
		defer backend.Close()
		use(backend)
	}

	var ref container.SnapshotRef
	with(func(backend container.Backend) {
		h, err := backend.Create(ctx, container.ContainerSpec{Image: "host", Workdir: "/workspace"})
		check(err)
		chunks, results, err := backend.Exec(ctx, h, container.Cmd{Run: "echo kept > notes"})
		check(err)
		for range chunks {
		}
		check((<-results).Err)
		ref, err = backend.Snapshot(ctx, h)
		check(err)
	})
	with(func(backend container.Backend) {
		h, err := backend.Restore(ctx, ref, "again")
		check(err)
		files, err := backend.CaptureFiles(ctx, h, []string{"notes"})
		check(err)
		if got := string(files[0].Content); got != "kept\n" {
			t.Errorf("the restored file has %q", got)
		}
	})
}
