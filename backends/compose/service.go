//go:build !darwin || cgo

package compose

import (
	"fmt"

	"github.com/docker/cli/cli/command"
	"github.com/docker/cli/cli/flags"
	"github.com/docker/compose/v2/pkg/api"
	dockercompose "github.com/docker/compose/v2/pkg/compose"
)

func newService(opts ...command.CLIOption) (api.Compose, error) {
	cli, err := command.NewDockerCli(opts...)
	if err == nil {
		err = cli.Initialize(flags.NewClientOptions())
	}
	if err != nil {
		return nil, fmt.Errorf("set up Compose: %w", err)
	}
	return dockercompose.NewComposeService(cli), nil
}
