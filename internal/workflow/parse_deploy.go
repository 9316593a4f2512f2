package workflow

import (
	"encoding/json"

	"github.com/belay-run/belay/internal/deployapi"
	"github.com/belay-run/belay/internal/imageref"
)

func (p *parse) deployKeys(step *node, s *Step, v visible, keys fields) {
	if in := p.in(step, s); in != nil && in.NoSnapshots {
		p.fail(step.pos, "this step ships a snapshot, and sandbox %s takes none; remove its snapshot: false", in.Name)
	} else if in != nil && in.Image != nil && in.Image.Source == imageref.Host {
		p.fail(step.pos, "this step ships an image, and none can be made of host; give sandbox %s a real one", in.Name)
	}
	keys["in"], keys["deploy"] = func(*node) {}, func(n *node) { s.Deploy = p.deploy(n, v) }
}

func (p *parse) deploy(n *node, v visible) *Deploy {
	// What is known only when the step runs has a stand-in, so that the rest can be checked.
	d, req := new(Deploy), deployapi.Request{Name: "name", Image: "image", Tag: "tag"}
	constant := func(t *Template, into *string) *Template {
		if text, ok := t.Constant(); ok {
			*into = text
		}
		return t
	}
	before := len(p.errs)
	p.fields(n, "deploy", fields{
		"name":           func(n *node) { d.Name = constant(p.template(n, "name", v), &req.Name) },
		"environment":    func(n *node) { d.Environment = p.template(n, "environment", v) },
		"command":        func(n *node) { d.Command = p.literals(n, "command") },
		"env_vars":       func(n *node) { d.Env = p.env(n, v.withSecrets(p.w.Secrets)) },
		"secret_vars":    func(n *node) { req.SecretVars = p.literals(n, "secret_vars") },
		"restart_policy": func(n *node) { req.RestartPolicy = p.literal(n, "restart_policy") },
		"ports":          func(n *node) { p.items(n, "ports", func(n *node) { req.Ports = append(req.Ports, p.deployPort(n)) }) },
		"volumes": func(n *node) {
			p.items(n, "volumes", func(n *node) { req.Volumes = append(req.Volumes, p.deployVolume(n)) })
		},
		"health_check": func(n *node) { req.HealthCheck = p.healthCheck(n) },
		"https_routing": func(n *node) {
			req.Routing = &deployapi.Routing{Enabled: true, Hostname: "host.name"}
			p.fields(n, "https_routing", fields{
				"enabled":     func(n *node) { req.Routing.Enabled = p.boolean(n, "enabled") },
				"hostname":    func(n *node) { d.Hostname = constant(p.template(n, "hostname", v), &req.Routing.Hostname) },
				"path_prefix": func(n *node) { req.Routing.PathPrefix = p.literal(n, "path_prefix") },
				"middlewares": func(n *node) { req.Routing.Middlewares = p.literals(n, "middlewares") },
			}, "hostname")
		},
	}, "name")
	req.EnvVars = map[string]string{}
	for name := range d.Env {
		req.EnvVars[name] = ""
	}
	if len(p.errs) == before {
		for _, problem := range req.Normalize() {
			p.fail(n.pos, "%s", problem)
		}
	}
	d.Settings, _ = json.Marshal(req) // plain data
	return d
}

func (p *parse) deployPort(n *node) (port deployapi.Port) {
	if n.kind == scalar {
		return deployapi.Port{ContainerPort: p.integer(n, "a port", 1, 65535)}
	}
	p.fields(n, "a port", fields{
		"container_port": func(n *node) { port.ContainerPort = p.integer(n, "container_port", 1, 65535) },
		"host_port":      func(n *node) { port.HostPort = p.integer(n, "host_port", 1, 65535) },
		"protocol":       func(n *node) { port.Protocol = p.literal(n, "protocol") },
	}, "container_port")
	return port
}

func (p *parse) deployVolume(n *node) (volume deployapi.Volume) {
	p.fields(n, "a volume", fields{
		"source":    func(n *node) { volume.Source = p.literal(n, "source") },
		"target":    func(n *node) { volume.Target = p.literal(n, "target") },
		"read_only": func(n *node) { volume.ReadOnly = p.boolean(n, "read_only") },
	}, "source", "target")
	return volume
}

func (p *parse) healthCheck(n *node) *deployapi.HealthCheck {
	h := new(deployapi.HealthCheck)
	p.fields(n, "health_check", fields{
		"enabled":  func(n *node) { h.Enabled = new(p.boolean(n, "enabled")) },
		"endpoint": func(n *node) { h.Endpoint = p.literal(n, "endpoint") },
		"port":     func(n *node) { h.Port = p.integer(n, "port", 1, 65535) },
		"interval": func(n *node) { h.Interval = new(p.integer(n, "interval, in seconds,", 1, 3600)) },
		"timeout":  func(n *node) { h.Timeout = new(p.integer(n, "timeout, in seconds,", 1, 3600)) },
		"retries":  func(n *node) { h.Retries = new(p.integer(n, "retries", 1, 3600)) },
	})
	return h
}
