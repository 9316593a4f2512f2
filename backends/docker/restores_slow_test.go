//go:build slow

package docker_test

import (
	"testing"

	"github.com/belay-run/belay/backends/docker"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/container/backendtest"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
)

func TestSlowRestores(t *testing.T) {
	testbed.UseInit(t)
	backendtest.RunRestores(t, func(t *testing.T, blobs state.Blobs) container.Backend { return newBackend(t, blobs) })
}

func TestSlowRestoresThroughPlainAPI(t *testing.T) {
	backendtest.RunRestores(t, func(t *testing.T, blobs state.Blobs) container.Backend {
		return newBackend(t, blobs, docker.WithPlainAPI())
	})
}
