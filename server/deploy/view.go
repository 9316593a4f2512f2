package deploy

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"time"

	cerrdefs "github.com/containerd/errdefs"

	"github.com/belay-run/belay/internal/deployapi"
)

const running = "running"

func short(containerID string) string { return containerID[:min(len(containerID), 12)] }

// view describes a deployment, with its container's state as it is now.
func (s *Server) view(ctx context.Context, e *environment, r *record) *deployapi.Deployment {
	shown, self := cmp.Or(r.Current, r.Change.Next, new(release)), fmt.Sprintf("/api/environments/%s/containers/%s", e.ID, r.ID)
	d := &deployapi.Deployment{
		ID: r.ID, EnvironmentID: e.ID, Name: r.Name, Image: shown.Request.Reference(), Version: shown.Request.Tag, PreviousVersion: r.Previous,
		CreatedAt: r.Created, UpdatedAt: r.Updated, Outcome: r.Outcome, Phase: string(r.Change.Phase), Status: "deploying",
		Container: deployapi.Container{ID: short(shown.Container), Ports: map[string]string{}}, Links: deployapi.Links{Self: self, Logs: self + "/logs"},
	}
	if r.Current == nil {
		return d
	}
	d.Container.State, d.Container.StartedAt = e.state(ctx, shown.Container)
	d.Status = d.Container.State
	for _, b := range shown.Ports {
		if b.Host != 0 {
			d.Container.Ports[fmt.Sprintf("%d/%s", b.Container, b.Protocol)] = strconv.Itoa(b.Host)
		}
	}
	if d.URL = s.url(e, shown); shown.Request.Routing != nil {
		d.HTTPSURL = d.URL
	}
	if e.Portainer != "" {
		d.Links.Portainer = strings.TrimSuffix(e.Portainer, "/") + "/docker/containers/" + shown.Container
	}
	return d
}

// state returns Docker's word for it; or missing, or unknown if the daemon does not say.
func (e *environment) state(ctx context.Context, containerID string) (state string, started time.Time) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	found, err := e.docker.ContainerInspect(ctx, containerID)
	if cerrdefs.IsNotFound(err) {
		return "missing", started
	} else if err != nil {
		return "unknown", started
	}
	started, _ = time.Parse(time.RFC3339Nano, found.State.StartedAt) // or it is left out
	return found.State.Status, started.Truncate(time.Second)
}

// url is empty for a release that has no route and no TCP port.
func (s *Server) url(e *environment, r *release) string {
	if route := r.Request.Routing; route != nil {
		return s.proxy.URL(route.Hostname, route.PathPrefix)
	}
	host := e.Bind
	if name, err := os.Hostname(); err == nil && net.ParseIP(host).IsUnspecified() {
		host = name
	}
	for _, b := range r.Ports {
		if b.Host != 0 && b.Protocol == "tcp" && b.Container == r.Request.WebPort() {
			return "http://" + net.JoinHostPort(host, strconv.Itoa(b.Host))
		}
	}
	return ""
}
