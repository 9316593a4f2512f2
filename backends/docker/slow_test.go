//go:build slow

package docker_test

import (
	"testing"

	"github.com/belay-run/belay/backends/docker"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/container/backendtest"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
	"github.com/belay-run/belay/state"
)

func TestSlowContractThroughBelaysOwnPlainAPI(t *testing.T) {
	testbed.UseInit(t)
	cli := dockertest.Embedded(t)
	backendtest.Run(t, func(t *testing.T, blobs state.Blobs) container.Backend {
		return newBackendOn(t, cli, blobs, docker.WithPlainAPI())
	})
}
