package dockertest

import (
	"testing"

	"github.com/docker/docker/client"
	"github.com/rs/zerolog"

	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/server/dockerapi"
)

// Embedded returns a client for belay's own Docker API, on the local runtime, for the length of the test.
func Embedded(t testing.TB) *client.Client {
	t.Helper()
	store := testbed.Store(t)
	testbed.Need(t, "the local backend", local.Probe(store.Dir()))
	runtime, err := local.OpenEphemeralRuntime(t.Context(), store, "test")
	testbed.Check(t, err)
	t.Cleanup(func() { testbed.Check(t, runtime.Close()) })
	log := zerolog.New(zerolog.NewTestWriter(t)).Level(zerolog.WarnLevel)
	server, err := dockerapi.New(t.Context(), dockerapi.Config{Runtime: runtime, Store: store, Log: log})
	testbed.Check(t, err)
	t.Cleanup(func() { testbed.Check(t, server.Close()) })
	cli, err := server.Client()
	testbed.Check(t, err)
	t.Cleanup(func() { _ = cli.Close() })
	return cli
}
