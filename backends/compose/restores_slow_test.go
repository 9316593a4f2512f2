//go:build slow

package compose_test

import (
	"testing"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/container/backendtest"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
	"github.com/belay-run/belay/state"
)

func TestSlowRestores(t *testing.T) {
	testbed.UseInit(t)
	backendtest.RunRestores(t, func(t *testing.T, blobs state.Blobs) container.Backend {
		return asLab{newBackend(t, blobs), t}
	})
}

func TestSlowRestoresOnBelaysOwnAPI(t *testing.T) {
	testbed.UseInit(t)
	cli := dockertest.Embedded(t)
	backendtest.RunRestores(t, func(t *testing.T, blobs state.Blobs) container.Backend {
		return asLab{newBackendOn(t, cli, blobs), t}
	})
}
