package dockerbox

import (
	"context"
	"slices"
	"strings"

	"github.com/docker/docker/api/types"
	dockercontainer "github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/network"
	"github.com/docker/docker/api/types/versions"
	"github.com/docker/docker/client"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
)

// stricterProfile returns the seccomp profile to use in place of the daemon's, or "" if that will do.
// Docker's default allowed io_uring until version 25, and AF_ALG sockets until late in 29.4.
// What an administrator chose is left alone.
func (d *Daemon) stricterProfile(ctx context.Context, version *types.Version) (string, error) {
	isDocker := slices.ContainsFunc(version.Components, func(c types.ComponentVersion) bool { return c.Name == "Engine" })
	if !isDocker || !versions.LessThan(version.Version, "29.5") {
		return "", nil
	}
	info, err := d.Client.Info(ctx)
	if err != nil {
		return "", d.Classify("ask the daemon about itself", err)
	}
	if !slices.Contains(info.SecurityOptions, "name=seccomp,profile=default") && !slices.Contains(info.SecurityOptions, "name=seccomp,profile=builtin") {
		return "", nil
	}
	return currentProfile()
}

// Filtered returns the client to create containers with, so that they get a current seccomp profile.
func (d *Daemon) Filtered() client.APIClient { return filtered{d.Client, d} }

type filtered struct {
	*client.Client
	daemon *Daemon
}

func (f filtered) ContainerCreate(ctx context.Context, config *dockercontainer.Config, host *dockercontainer.HostConfig,
	networks *network.NetworkingConfig, platform *ocispec.Platform, name string,
) (dockercontainer.CreateResponse, error) {
	if _, err := f.daemon.Arch(ctx); err != nil {
		return dockercontainer.CreateResponse{}, err
	}
	hasOwn := host.Privileged || slices.ContainsFunc(host.SecurityOpt, func(option string) bool { return strings.HasPrefix(option, "seccomp") })
	if f.daemon.profile != "" && !hasOwn {
		host.SecurityOpt = append(slices.Clone(host.SecurityOpt), "seccomp="+f.daemon.profile)
	}
	return f.Client.ContainerCreate(ctx, config, host, networks, platform, name)
}
