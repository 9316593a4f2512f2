//go:build slow

package compose_test

import (
	"context"
	"encoding/json"
	"path/filepath"
	"testing"

	"github.com/belay-run/belay/backends/compose"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/container/backendtest"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
	"github.com/belay-run/belay/state"
)

// asLab makes each of the suite's sandboxes a lab, with its image's volume as a named one.
type asLab struct {
	*compose.Backend
	t *testing.T
}

func (a asLab) Create(ctx context.Context, spec container.ContainerSpec) (container.Handle, error) {
	if spec.Image == "" || spec.PullIfAbsent {
		return a.Backend.Create(ctx, spec)
	}
	image, err := json.Marshal(spec.Image)
	testbed.Check(a.t, err)
	dir := a.t.TempDir()
	testbed.WriteFiles(a.t, dir, map[string]string{"compose.yaml": `
services:
  box:
    image: ` + string(image) + `
    init: true
    network_mode: none
    cap_drop: [AUDIT_WRITE, MKNOD, NET_RAW]
    security_opt: [no-new-privileges]
    volumes: [data:/volume]
volumes: {data: {}}`})
	spec.Image, spec.Compose = "", &container.Compose{Files: []string{filepath.Join(dir, "compose.yaml")}}
	return a.Backend.Create(ctx, spec)
}

func TestSlowContract(t *testing.T) {
	testbed.UseInit(t)
	backendtest.Run(t, func(t *testing.T, blobs state.Blobs) container.Backend { return asLab{newBackend(t, blobs), t} })
}

func TestSlowContractOnBelaysOwnAPI(t *testing.T) {
	testbed.UseInit(t)
	cli := dockertest.Embedded(t)
	backendtest.Run(t, func(t *testing.T, blobs state.Blobs) container.Backend { return asLab{newBackendOn(t, cli, blobs), t} })
}
