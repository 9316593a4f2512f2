package cli

import (
	"context"
	"errors"
	"io/fs"
	"strings"
	"time"

	"github.com/docker/docker/api/types"
	"github.com/docker/docker/api/types/versions"
	"github.com/docker/docker/client"

	"github.com/belay-run/belay/backends/docker"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
)

func dockerAnswers(ctx context.Context) bool {
	cli, _, err := dialDocker(ctx)
	return err == nil && cli.Close() == nil
}

// dialDocker returns a client whose daemon has answered, or says what to do about one that has not.
func dialDocker(ctx context.Context) (*client.Client, types.Version, error) {
	cli, err := docker.NewClient()
	if err != nil {
		return nil, types.Version{}, err
	}
	limited, cancel := context.WithTimeout(ctx, 20*time.Second)
	defer cancel()
	version, err := cli.ServerVersion(limited)
	unavailable := func(format string, args ...any) error { return fault.Newf(container.ErrUnavailable, format, args...) }
	switch host := cli.DaemonHost(); {
	case ctx.Err() != nil:
		err = ctx.Err()
	case errors.Is(err, fs.ErrPermission):
		err = unavailable("this user may not use the Docker daemon at %s; join the group docker, or run as root", host)
	case limited.Err() != nil:
		err = unavailable("the Docker daemon at %s does not answer; restart it, or set DOCKER_HOST or a Docker context", host)
	case err != nil && strings.HasPrefix(err.Error(), "Cannot connect"): // which says no more than this
		err = unavailable("cannot reach the Docker daemon at %s; start it, or set DOCKER_HOST or a Docker context", host)
	case err != nil:
		err = unavailable("cannot reach the Docker daemon at %s; check DOCKER_HOST and the Docker context (%v)", host, err)
	case versions.LessThan(version.APIVersion, "1.41"):
		err = unavailable("the Docker daemon at %s speaks API %s; upgrade it to 20.10 or later", host, version.APIVersion)
	default:
		return cli, version, nil
	}
	_ = cli.Close()
	return nil, version, err
}
