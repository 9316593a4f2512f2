package compose_test

import (
	"context"
	"crypto/rand"
	"strings"
	"testing"

	"github.com/docker/docker/api/types/filters"
	"github.com/docker/docker/api/types/network"
	"github.com/docker/docker/api/types/volume"
	"github.com/docker/docker/client"
	"go.uber.org/goleak"

	"github.com/belay-run/belay/backends/compose"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
	"github.com/belay-run/belay/state"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// newBackend returns a backend that must leave no container, network or volume.
func newBackend(t *testing.T, blobs state.Blobs, opts ...compose.Option) *compose.Backend {
	t.Helper()
	return newBackendOn(t, dockertest.Client(t), blobs, opts...)
}

func newBackendOn(t *testing.T, cli *client.Client, blobs state.Blobs, opts ...compose.Option) *compose.Backend {
	t.Helper()
	unique := strings.ToLower(rand.Text()[:10])
	opts = append([]compose.Option{compose.WithWarnings(func(m string) { t.Log(m) })}, opts...)
	b, err := compose.New(cli, "My.Run-"+unique, blobs, opts...)
	testbed.Check(t, err)
	t.Cleanup(func() {
		testbed.Check(t, b.Close())
		named := filters.NewArgs(filters.Arg("name", unique))
		networks, err := cli.NetworkList(context.Background(), network.ListOptions{Filters: named})
		testbed.Check(t, err)
		volumes, err := cli.VolumeList(context.Background(), volume.ListOptions{Filters: named})
		testbed.Check(t, err)
		if containers := dockertest.Containers(t, cli, unique); len(containers)+len(networks)+len(volumes.Volumes) > 0 {
			t.Errorf("left behind: %+v %+v %+v", containers, networks, volumes.Volumes)
		}
	})
	return b
}
