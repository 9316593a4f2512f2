package deploy

import (
	"cmp"
	"errors"
	"net"
	"net/http"
	"os"
	"slices"
	"strconv"

	"github.com/belay-run/belay/internal/deployapi"
	"github.com/belay-run/belay/server/deploy/internal/proxy"
)

// reservePorts takes the host ports before anything else is done. One that was picked for the last release stays.
func (r *rollout) reservePorts(next *release) error {
	req := &next.Request
	for _, p := range req.Ports {
		wanted := p.HostPort
		for _, b := range cmp.Or(r.Current, new(release)).Ports {
			asked := slices.ContainsFunc(req.Ports, func(other deployapi.Port) bool { return other.HostPort == b.Host && other.Protocol == b.Protocol })
			if wanted == 0 && b.Container == p.ContainerPort && b.Protocol == p.Protocol && !asked {
				wanted = b.Host
			}
		}
		// A daemon on another machine may have the port, though this one has not.
		if other := r.e.publisher(r.life, p); other != nil {
			return portConflict(*other)
		}
		port, err := r.proxy.Reserve(r.ID, r.e.hostPort(p.Protocol, wanted))
		if err != nil {
			return r.portError(err)
		}
		next.Ports = append(next.Ports, binding{Protocol: p.Protocol, Host: port.Number, Container: p.ContainerPort})
	}
	if h := req.HealthCheck; h != nil && r.e.address(next, h.Port) == "" {
		next.Ports = append(next.Ports, binding{Protocol: "tcp", Container: h.Port})
	}
	return nil
}

func portConflict(details deployapi.PortConflict) error {
	return refusal(http.StatusBadRequest, deployapi.CodePortConflict, "Host port already in use by another container", details)
}

func (r *rollout) portError(err error) error {
	taken, ok := errors.AsType[*proxy.TakenError](err)
	if errors.Is(err, os.ErrPermission) {
		return invalidField("ports", "has a host port that the server may not listen on; choose one from 1024 up")
	} else if !ok {
		return err
	}
	details := deployapi.PortConflict{Port: taken.Port.Number}
	r.mu.Lock()
	defer r.mu.Unlock()
	if other := r.deployments[taken.Owner]; other != nil && other.environment == r.e {
		details.Container, details.ContainerID = other.Name, short(cmp.Or(other.Current, new(release)).Container)
	}
	return portConflict(details)
}

// address returns where a TCP port of the container is reached.
func (e *environment) address(r *release, containerPort int) string {
	for _, b := range r.Ports {
		if b.Container == containerPort && b.Protocol == "tcp" {
			return net.JoinHostPort(e.Address, strconv.Itoa(b.Published))
		}
	}
	return ""
}

func (e *environment) hostPort(protocol string, number int) proxy.Port {
	return proxy.Port{Protocol: protocol, Host: e.Bind, Number: number}
}

// service returns nil for no release.
func (e *environment) service(r *release) *proxy.Service {
	if r == nil {
		return nil
	}
	s, req := &proxy.Service{Ports: map[proxy.Port]proxy.Target{}}, &r.Request
	for _, b := range r.Ports {
		checked := req.HealthCheck != nil && req.HealthCheck.Port == b.Container && req.HealthCheck.Endpoint != deployapi.TCP
		if routed := req.Routing != nil && req.WebPort() == b.Container; b.Host != 0 {
			s.Ports[e.hostPort(b.Protocol, b.Host)] = proxy.Target{Address: net.JoinHostPort(e.Address, strconv.Itoa(b.Published)), HTTP: checked || routed}
		}
	}
	if route := req.Routing; route != nil {
		s.Route = &proxy.Route{
			Host: route.Hostname, Prefix: route.PathPrefix, Address: e.address(r, req.WebPort()),
			Compress: slices.Contains(route.Middlewares, deployapi.Compress), RateLimit: slices.Contains(route.Middlewares, deployapi.RateLimit),
		}
	}
	return s
}
