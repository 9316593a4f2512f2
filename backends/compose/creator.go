package compose

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/docker/compose/v2/pkg/api"
	"github.com/docker/docker/api/types"
	dockercontainer "github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/network"
	"github.com/docker/docker/api/types/volume"
	"github.com/docker/docker/client"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
)

// creator is the client through which Compose creates a lab.
//
// When one service fails, Compose gives up on its requests for the others. The daemon carries them out
// all the same, perhaps after the clean-up. So a request that makes something is always seen through.
type creator struct {
	client.APIClient
	lab     *lab
	version types.Version
	// warned has the warnings that were given, since replicas would repeat them.
	warned sync.Map
}

func (l *lab) newCreator(ctx context.Context) (*creator, error) {
	version, err := l.daemon.Client.ServerVersion(ctx)
	if err != nil {
		return nil, l.daemon.Classify("ask the daemon for its version", err)
	}
	return &creator{APIClient: l.daemon.Filtered(), lab: l, version: version}, nil
}

// seenThrough returns the context for a request that must not be given up on halfway.
func seenThrough(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), 5*time.Minute)
}

// ServerVersion cannot fail. Compose asks once in a process, and would keep a failure for every later lab.
func (c *creator) ServerVersion(context.Context) (types.Version, error) { return c.version, nil }

func (c *creator) ContainerCreate(
	ctx context.Context, config *dockercontainer.Config, host *dockercontainer.HostConfig,
	networks *network.NetworkingConfig, platform *ocispec.Platform, name string,
) (dockercontainer.CreateResponse, error) {
	if err := ctx.Err(); err != nil {
		return dockercontainer.CreateResponse{}, err
	}
	ctx, cancel := seenThrough(ctx)
	defer cancel()
	service := config.Labels[api.ServiceLabel]
	created, err := c.APIClient.ContainerCreate(ctx, config, host, networks, platform, name)
	if err != nil {
		return created, fmt.Errorf("service %s: %w", service, err)
	}
	// These name the settings that the daemon drops, and Compose would show them to no one.
	for _, warning := range created.Warnings {
		if _, again := c.warned.LoadOrStore(service+warning, true); !again {
			c.lab.notice("service %s: %s", service, warning)
		}
	}
	return created, nil
}

func (c *creator) NetworkCreate(
	ctx context.Context, name string, options network.CreateOptions,
) (network.CreateResponse, error) {
	ctx, cancel := seenThrough(ctx)
	defer cancel()
	return c.APIClient.NetworkCreate(ctx, name, options)
}

func (c *creator) NetworkConnect(ctx context.Context, name, id string, settings *network.EndpointSettings) error {
	ctx, cancel := seenThrough(ctx)
	defer cancel()
	return c.APIClient.NetworkConnect(ctx, name, id, settings)
}

func (c *creator) VolumeCreate(ctx context.Context, options volume.CreateOptions) (volume.Volume, error) {
	ctx, cancel := seenThrough(ctx)
	defer cancel()
	return c.APIClient.VolumeCreate(ctx, options)
}
