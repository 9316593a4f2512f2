// Package dockertest connects tests to a real Docker daemon.
package dockertest

import (
	"context"
	"testing"

	dockercontainer "github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/filters"
	"github.com/docker/docker/client"

	"github.com/belay-run/belay/backends/docker"
	"github.com/belay-run/belay/internal/testbed"
)

// Client returns a client for the daemon that the environment names.
func Client(t testing.TB) *client.Client {
	t.Helper()
	cli, err := docker.NewClient()
	testbed.Check(t, err)
	t.Cleanup(func() { _ = cli.Close() })
	_, err = cli.Ping(t.Context())
	testbed.Need(t, "a Docker daemon (make test starts one)", err)
	return cli
}

// Containers lists the containers, running or not, whose names contain part.
func Containers(t testing.TB, cli *client.Client, part string) []dockercontainer.Summary {
	t.Helper()
	found, err := cli.ContainerList(context.Background(), dockercontainer.ListOptions{All: true, Filters: filters.NewArgs(filters.Arg("name", part))})
	testbed.Check(t, err)
	return found
}
