//go:build darwin && !cgo

package compose

import (
	"github.com/docker/cli/cli/command"
	"github.com/docker/compose/v2/pkg/api"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
)

// Compose's file watcher does not compile for macOS without cgo.
func newService(...command.CLIOption) (api.Compose, error) {
	return nil, fault.Newf(container.ErrUnavailable, "on macOS, Compose labs need a build of belay with cgo; install it again with CGO_ENABLED=1")
}
