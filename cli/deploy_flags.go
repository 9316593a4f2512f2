package cli

import (
	"cmp"
	"errors"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/distribution/reference"
	"github.com/docker/go-connections/nat"
	"github.com/spf13/cobra"

	"github.com/belay-run/belay/internal/deployapi"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/internal/textfile"
)

const defaultRetries = 12

// requestFlags describe a deployment. They add to what a file says.
type requestFlags struct {
	file, name, restart, health, route string
	ports, env, volumes, middlewares   []string
	retries                            int
}

func (f *requestFlags) add(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.file, "file", "", "start from the request in this JSON `file`")
	flags.StringVar(&f.name, "name", "", "the deployment's `name` (default: the image's)")
	flags.StringArrayVar(&f.ports, "port", nil, "serve a `port`, as [HOST:]CONTAINER[/udp] (repeatable)")
	flags.StringArrayVar(&f.env, "env", nil, "set a variable, as `NAME=value`; with only NAME, to its value here, as a secret (repeatable)")
	flags.StringArrayVar(&f.volumes, "volume", nil, "mount a `volume`, as SOURCE:TARGET[:ro] (repeatable)")
	flags.StringVar(&f.restart, "restart", "", "the restart `policy`: no, always, on-failure or unless-stopped (the default)")
	flags.StringVar(&f.health, "health", "", "wait until this `path` answers 200 on the first port, or with tcp until that is open")
	flags.IntVar(&f.retries, "health-retries", defaultRetries, "give up after this `number` of checks, 5 seconds apart")
	flags.StringVar(&f.route, "route", "", "serve HTTPS at this `address`, as HOSTNAME[/PREFIX]")
	flags.StringArrayVar(&f.middlewares, "middleware", nil, "pass routed requests through this `name`: compress or rate-limit (repeatable)")
}

// request also returns the image's archive, if it is in one.
func (f *requestFlags) request(args []string) (req *deployapi.Request, archive string, err error) {
	req = new(deployapi.Request)
	if f.file != "" {
		text, err := textfile.ReadText(f.file)
		if err != nil {
			return nil, "", usagef("cannot read the request: %w", err)
		}
		if req, err = deployapi.ParseRequest(strings.NewReader(text)); err != nil {
			return nil, "", usagef("%s: %w", f.file, err)
		}
	} else if len(args) == 0 {
		return nil, "", usagef("give an image, or --file; see belay deploy --help")
	}
	req.Name, req.RestartPolicy = cmp.Or(f.name, req.Name), cmp.Or(f.restart, req.RestartPolicy)
	if len(args) > 0 {
		if archive, err = setImage(req, args[0]); err != nil {
			return nil, "", err
		}
	}
	for _, add := range []func(*deployapi.Request) error{f.addPorts, f.addVariables, f.addVolumes, f.addChecks} {
		if err := add(req); err != nil {
			return nil, "", err
		}
	}
	var problems []error
	for _, problem := range req.Normalize() {
		problems = append(problems, usagef("%s", problem))
	}
	return req, archive, errors.Join(problems...)
}

func setImage(req *deployapi.Request, ref string) (archive string, err error) {
	if imageref.IsPath(ref) || slices.Contains([]string{".tar", ".tgz", ".gz", ".zst"}, path.Ext(ref)) {
		if info, err := os.Stat(ref); err != nil || info.IsDir() {
			return "", usagef("there is no file %s; belay export and docker save write an image as one", ref)
		}
		name, _, _ := strings.Cut(path.Base(ref), ".")
		req.Name, req.Image, req.Tag = cmp.Or(req.Name, name), "upload", "upload"
		return ref, nil
	}
	named, err := reference.ParseDockerRef(ref)
	if err != nil {
		return "", usagef("%q is not an image reference (%w); write name:tag, or a path that starts with ./", ref, err)
	}
	req.Name, req.Image = cmp.Or(req.Name, path.Base(named.Name())), reference.FamiliarName(named)
	req.Tag = named.String()[len(named.Name())+1:]
	return "", nil
}

func (f *requestFlags) addPorts(req *deployapi.Request) error {
	for _, text := range f.ports {
		parsed, err := nat.ParsePortSpec(text)
		if err != nil || len(parsed) != 1 || parsed[0].Binding.HostIP != "" || strings.Contains(text, "-") {
			return usagef("--port takes [HOST:]CONTAINER[/udp], such as 8080:80, and not %q", text)
		}
		port := deployapi.Port{ContainerPort: parsed[0].Port.Int(), HostPort: nat.Port(parsed[0].Binding.HostPort).Int(), Protocol: parsed[0].Port.Proto()}
		req.Ports = append(slices.DeleteFunc(req.Ports, func(p deployapi.Port) bool {
			return p.ContainerPort == port.ContainerPort && cmp.Or(p.Protocol, "tcp") == port.Protocol
		}), port)
	}
	return nil
}

func (f *requestFlags) addVariables(req *deployapi.Request) error {
	for _, text := range f.env {
		name, value, given := strings.Cut(text, "=")
		if !given {
			if value, given = os.LookupEnv(name); !given {
				return usagef("--env %s takes its value from here, where it is not set", name)
			}
			req.SecretVars = append(req.SecretVars, name)
		}
		if req.EnvVars == nil {
			req.EnvVars = map[string]string{}
		}
		req.EnvVars[name] = value
	}
	return nil
}

func (f *requestFlags) addVolumes(req *deployapi.Request) error {
	for _, text := range f.volumes {
		mapping, readOnly := strings.CutSuffix(text, ":ro")
		source, target, _ := strings.Cut(mapping, ":")
		if target == "" || strings.Contains(target, ":") {
			return usagef("--volume takes SOURCE:TARGET[:ro], and not %q", text)
		}
		req.Volumes = append(req.Volumes, deployapi.Volume{Source: source, Target: target, ReadOnly: readOnly})
	}
	return nil
}

func (f *requestFlags) addChecks(req *deployapi.Request) error {
	if f.health != "" {
		if req.WebPort() == 0 {
			return usagef("--health needs a --port to check")
		}
		req.HealthCheck = &deployapi.HealthCheck{Endpoint: f.health, Port: req.WebPort()}
	}
	if f.route != "" {
		host, prefix, _ := strings.Cut(strings.TrimPrefix(f.route, "https://"), "/")
		req.Routing = &deployapi.Routing{Enabled: true, Hostname: host, PathPrefix: "/" + prefix}
	}
	switch {
	case f.retries != defaultRetries && req.HealthCheck == nil, len(f.middlewares) > 0 && req.Routing == nil:
		return usagef("--health-retries goes with --health, and --middleware with --route")
	case f.retries != defaultRetries:
		req.HealthCheck.Retries = &f.retries
	}
	if req.Routing != nil {
		req.Routing.Middlewares = append(req.Routing.Middlewares, f.middlewares...)
	}
	return nil
}
