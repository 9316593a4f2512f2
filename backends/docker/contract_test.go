package docker_test

import (
	"crypto/rand"
	"testing"

	"github.com/docker/docker/client"
	"go.uber.org/goleak"

	"github.com/belay-run/belay/backends/docker"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/container/backendtest"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
	"github.com/belay-run/belay/state"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// newBackend returns a backend that must give no warning and leave no container.
func newBackend(t *testing.T, blobs state.Blobs, opts ...docker.Option) *docker.Backend {
	t.Helper()
	return newBackendOn(t, dockertest.Client(t), blobs, opts...)
}

func newBackendOn(t *testing.T, cli *client.Client, blobs state.Blobs, opts ...docker.Option) *docker.Backend {
	t.Helper()
	runID := rand.Text()
	opts = append([]docker.Option{docker.WithWarnings(func(m string) { t.Errorf("warning: %s", m) })}, opts...)
	b, err := docker.New(cli, runID, blobs, opts...)
	testbed.Check(t, err)
	t.Cleanup(func() {
		testbed.Check(t, b.Close())
		testbed.Check(t, b.Close())
		if left := dockertest.Containers(t, cli, runID); len(left) > 0 {
			t.Errorf("left behind: %+v", left)
		}
	})
	return b
}

func TestContract(t *testing.T) {
	testbed.UseInit(t)
	backendtest.Run(t, func(t *testing.T, blobs state.Blobs) container.Backend {
		// The others are mostly about code that all backends share, which the local backend's short form runs.
		testbed.ShortFormIs(t, "Exec", "Processes", "Copy", "CopyAsTheImagesUser", "Files", "RestoreChangesNoResult",
			"NoChangeWritesNothing", "ReadyOnlyWhenHealthy", "Limits", "Confined", "RootHasFewPowers", "HostileArchives")
		return newBackend(t, blobs)
	})
}

func TestContractOnBelaysOwnAPI(t *testing.T) {
	testbed.UseInit(t)
	cli := dockertest.Embedded(t)
	backendtest.Run(t, func(t *testing.T, blobs state.Blobs) container.Backend {
		testbed.ShortFormIs(t, "Exec", "Copy")
		return newBackendOn(t, cli, blobs)
	})
}

func TestContractThroughPlainAPI(t *testing.T) {
	backendtest.Run(t, func(t *testing.T, blobs state.Blobs) container.Backend {
		testbed.ShortFormIs(t, "Exec", "Copy", "Files")
		return newBackend(t, blobs, docker.WithPlainAPI())
	})
}
