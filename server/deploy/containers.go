package deploy

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	cerrdefs "github.com/containerd/errdefs"
	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/filters"
	"github.com/docker/docker/api/types/mount"
	"github.com/docker/docker/api/types/network"
	"github.com/docker/go-connections/nat"

	"github.com/belay-run/belay/internal/deployapi"
	"github.com/belay-run/belay/internal/listen"
)

const (
	deploymentLabel = "run.belay.deployment"
	// The daemon publishes on ports from this range, below the ephemeral ones. They
	// are named, and not left to it, so that they stay the same when a container restarts.
	firstPublished, publishedPorts = 20000, 10000
)

var portTaken = regexp.MustCompile(`port is already allocated|address already in use`)

// foreign returns the ID of the container that has a name, unless that is the deployment's own.
func (e *environment) foreign(ctx context.Context, r *record, name string) (id string, err error) {
	found, err := e.docker.ContainerInspect(ctx, name)
	switch {
	case cerrdefs.IsNotFound(err), cerrdefs.IsInvalidArgument(err): // the second, if it is the start of several IDs
		return "", nil
	case err == nil && found.Name == "/"+name && found.Config.Labels[deploymentLabel] != r.ID:
		return short(found.ID), nil
	}
	return "", e.explain(err)
}

func (e *environment) checkName(ctx context.Context, r *record) error {
	id, err := e.foreign(ctx, r, r.Name)
	if id != "" {
		return conflict("Container name already exists in this environment",
			"Container '%s' already exists with ID %s on the environment's daemon, and is not part of this deployment. Choose another name.", r.Name, id)
	}
	return err
}

// publisher returns the container that publishes a host port itself, if any does.
func (e *environment) publisher(ctx context.Context, port deployapi.Port) *deployapi.PortConflict {
	if port.HostPort == 0 {
		return nil
	}
	all, _ := e.docker.ContainerList(ctx, container.ListOptions{}) // a later call fails too
	for _, c := range all {
		if slices.ContainsFunc(c.Ports, func(p container.Port) bool { return int(p.PublicPort) == port.HostPort && p.Type == port.Protocol }) {
			return &deployapi.PortConflict{Port: port.HostPort, Container: strings.TrimPrefix(slices.Concat(c.Names, []string{""})[0], "/"), ContainerID: short(c.ID)}
		}
	}
	return nil
}

func (e *environment) ensureNetwork(ctx context.Context) error {
	_, err := e.docker.NetworkInspect(ctx, e.networkName(), network.InspectOptions{})
	if cerrdefs.IsNotFound(err) {
		if _, err = e.docker.NetworkCreate(ctx, e.networkName(), network.CreateOptions{}); cerrdefs.IsConflict(err) {
			return nil
		}
	}
	return err
}

// removeNetwork leaves one that any container has, running or not.
func (e *environment) removeNetwork(ctx context.Context) {
	e.network.Lock()
	defer e.network.Unlock()
	users, err := e.docker.ContainerList(ctx, container.ListOptions{All: true, Filters: filters.NewArgs(filters.Arg("network", e.networkName()))})
	if err == nil && len(users) == 0 {
		_ = e.docker.NetworkRemove(ctx, e.networkName()) // it may never have been made
	}
}

// start runs a release beside the current one, and fills in its container and published ports.
func (e *environment) start(ctx context.Context, r *record, next *release, req *deployapi.Request) error {
	e.network.RLock()
	defer e.network.RUnlock()
	if err := e.ensureNetwork(ctx); err != nil {
		return err
	}
	name := r.Name + "-new"
	if id, _ := e.foreign(ctx, r, name); id != "" {
		name = r.Name + ".new" // which no deployment can be called
	}
	for try := 1; ; try++ {
		// A request of a server that was killed may have left one.
		if err := e.removeContainers(ctx, r.ID, cmp.Or(r.Current, new(release)).Container, 0); err != nil {
			return err
		}
		config, host, err := e.describe(r, next, req)
		if err != nil {
			return err
		}
		created, err := e.docker.ContainerCreate(ctx, config, host, nil, nil, name)
		if next.Container = created.ID; err == nil {
			err = e.docker.ContainerStart(ctx, created.ID, container.StartOptions{})
		}
		if err == nil || try == 10 || !portTaken.MatchString(err.Error()) {
			return err
		}
	}
}

func (e *environment) describe(r *record, next *release, req *deployapi.Request) (*container.Config, *container.HostConfig, error) {
	config := &container.Config{Image: req.Reference(), ExposedPorts: nat.PortSet{}, Labels: map[string]string{
		deploymentLabel: r.ID, "version": req.Tag, "deployment_timestamp": strconv.FormatInt(r.Change.Began.Unix(), 10),
	}}
	for _, name := range slices.Sorted(maps.Keys(req.EnvVars)) {
		config.Env = append(config.Env, name+"="+req.EnvVars[name])
	}
	host := &container.HostConfig{
		NetworkMode: container.NetworkMode(e.networkName()), PortBindings: nat.PortMap{}, RestartPolicy: container.RestartPolicy{Name: container.RestartPolicyMode(req.RestartPolicy)},
	}
	hostIP, first := "0.0.0.0", rand.N(publishedPorts)
	if listen.IsLoopback(e.Address) {
		hostIP = "127.0.0.1"
	}
	for i := range next.Ports {
		b := &next.Ports[i]
		b.Published = firstPublished + (first+i)%publishedPorts
		port := nat.Port(fmt.Sprintf("%d/%s", b.Container, b.Protocol))
		config.ExposedPorts[port], host.PortBindings[port] = struct{}{}, []nat.PortBinding{{HostIP: hostIP, HostPort: strconv.Itoa(b.Published)}}
	}
	for _, v := range req.Volumes {
		source, err := e.source(v)
		if err != nil {
			return nil, nil, err
		}
		kind := map[bool]mount.Type{true: mount.TypeBind, false: mount.TypeVolume}[path.IsAbs(source)]
		host.Mounts = append(host.Mounts, mount.Mount{Type: kind, Source: source, Target: v.Target, ReadOnly: v.ReadOnly})
	}
	return config, host, nil
}

// removeContainers removes all of a deployment's but one, each after patience if it does not stop when asked.
func (e *environment) removeContainers(ctx context.Context, deploymentID, keep string, patience time.Duration) error {
	all, err := e.docker.ContainerList(ctx, container.ListOptions{All: true, Filters: filters.NewArgs(filters.Arg("label", deploymentLabel+"="+deploymentID))})
	for _, c := range all {
		if c.ID == keep {
			continue
		}
		if patience > 0 {
			_ = e.docker.ContainerStop(ctx, c.ID, container.StopOptions{Timeout: new(int(patience.Seconds()))}) // or it is killed
		}
		if err := e.docker.ContainerRemove(ctx, c.ID, container.RemoveOptions{Force: true, RemoveVolumes: true}); err != nil && !cerrdefs.IsNotFound(err) {
			return err
		}
	}
	return err
}

func (e *environment) rename(ctx context.Context, containerID, name string) error {
	found, err := e.docker.ContainerInspect(ctx, containerID)
	if err == nil && found.Name != "/"+name {
		err = e.docker.ContainerRename(ctx, containerID, name)
	}
	// If it has been removed, or its name taken, waiting would not help; the next deployment says what is wrong.
	if cerrdefs.IsNotFound(err) || cerrdefs.IsConflict(err) {
		return nil
	}
	return err
}
