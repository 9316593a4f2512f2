package docker

import (
	"cmp"
	"os"
	"path/filepath"
	"strings"

	"github.com/docker/cli/cli/config"
	dockercontext "github.com/docker/cli/cli/context/docker"
	"github.com/docker/cli/cli/context/store"
	"github.com/docker/docker/client"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
)

// NewClient returns a client for the daemon that the docker command would use:
// the one at DOCKER_HOST, else that of DOCKER_CONTEXT or the current context,
// else the local one. It negotiates the API version at its first request.
func NewClient() (*client.Client, error) {
	opts, err := clientOptions()
	if err != nil {
		return nil, err
	}
	cli, err := client.NewClientWithOpts(opts...)
	if err != nil {
		return nil, fault.Newf(container.ErrInvalid, "check DOCKER_HOST and DOCKER_CERT_PATH: %w", err)
	}
	return cli, nil
}

func clientOptions() ([]client.Opt, error) {
	host := os.Getenv(client.EnvOverrideHost)
	if strings.HasPrefix(host, "ssh://") {
		return (&dockercontext.Endpoint{EndpointMeta: dockercontext.EndpointMeta{Host: host}}).ClientOpts()
	}
	// Package config reads the variable only once in a process.
	dir := cmp.Or(os.Getenv(config.EnvOverrideConfigDir), config.Dir())
	name := os.Getenv("DOCKER_CONTEXT")
	if file, err := config.Load(dir); name == "" && err == nil {
		name = file.CurrentContext
	}
	if host != "" || name == "" || name == "default" {
		return []client.Opt{client.FromEnv, client.WithAPIVersionNegotiation()}, nil
	}
	endpoint, err := contextEndpoint(dir, name)
	if err != nil {
		return nil, fault.Newf(container.ErrInvalid, "cannot use the Docker context %q; see docker context ls (%w)", name, err)
	}
	return endpoint.ClientOpts()
}

func contextEndpoint(configDir, name string) (dockercontext.Endpoint, error) {
	contexts := store.New(filepath.Join(configDir, "contexts"), store.NewConfig(
		func() any { return new(struct{}) },
		store.EndpointTypeGetter(dockercontext.DockerEndpoint, func() any { return new(dockercontext.EndpointMeta) }),
	))
	metadata, err := contexts.GetMetadata(name)
	if err != nil {
		return dockercontext.Endpoint{}, err
	}
	meta, err := dockercontext.EndpointFromContext(metadata)
	if err != nil {
		return dockercontext.Endpoint{}, err
	}
	return dockercontext.WithTLSData(contexts, name, meta)
}
