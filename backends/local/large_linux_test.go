package local_test

import (
	"testing"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
)

// The tree is large enough to be watched, and a background process stops and restarts that.
func TestSnapshotsOfAWatchedTree(t *testing.T) {
	store := testbed.Store(t)
	backend, ctx := newBackend(t, store.Dir(), store.Blobs()), t.Context()
	image, err := backend.PrepareImage(ctx, testbed.BusyboxLayout(t), nil)
	testbed.Check(t, err)
	h, err := backend.Create(ctx, container.ContainerSpec{Image: image, Workdir: "/work"})
	testbed.Check(t, err)

	const describe = "find . -type f -size +0 | sort | xargs grep ''"
	for _, change := range []string{
		"mkdir -p many a/b c; (cd many; seq 1500 | xargs touch); echo 1 > a/b/f",
		"echo 2 >> a/b/f",
		"ln a/b/f c/link; echo 3 >> c/link; rm c/link",
		"mv a/b c/b; echo 4 > many/700",
		"mkfifo /tmp/go /tmp/done; (exec 3>> c/b/f; read _ < /tmp/go; echo 5 >&3; echo > /tmp/done) > /dev/null 2>&1 &",
		"echo > /tmp/go; read _ < /tmp/done",
		"echo 6 >> c/b/f",
		"rm many/700; echo 7 >> c/b/f",
	} {
		testbed.Sh(t, backend, h, change)
		ref, err := backend.Snapshot(ctx, h)
		testbed.Check(t, err)
		restored, err := backend.Restore(ctx, ref, "")
		testbed.Check(t, err)
		testbed.Equal(t, "after "+change, testbed.Sh(t, backend, restored, describe), testbed.Sh(t, backend, h, describe))
		testbed.Check(t, backend.Destroy(ctx, restored))
	}
}
