package deploy

import (
	"fmt"
	"net/http"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/docker/docker/client"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/deployapi"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/server/deploy/internal/config"
)

type environment struct {
	*config.Environment
	docker *client.Client
	// ownCredentials lets it pull with those of the user who runs the server.
	ownCredentials bool
	// network is held to make or remove its network, and for reading while a container is yet to join it.
	network sync.RWMutex
}

func connect(e *config.Environment, embedded func() (*client.Client, error)) (*client.Client, error) {
	if e.Docker == config.Embedded {
		return embedded()
	}
	opts := []client.Opt{client.WithHost(e.Docker), client.WithAPIVersionNegotiation()}
	if files := e.DockerTLS; files != nil {
		opts = append(opts, client.WithTLSClientConfig(string(files.CA), string(files.Cert), string(files.Key)))
	}
	cli, err := client.NewClientWithOpts(opts...)
	if err != nil {
		return nil, fault.Newf(container.ErrInvalid, "%w", err)
	}
	return cli, nil
}

func (e *environment) unreachable(cause error) error {
	return unavailable(fmt.Sprintf("the Docker daemon of environment '%s'", e.Name), cause)
}

// explain gives its status to an error that may be the daemon's absence.
func (e *environment) explain(err error) error {
	if client.IsErrConnectionFailed(err) {
		return e.unreachable(err)
	}
	return err
}

// permits checks a request against what the environment allows.
func (e *environment) permits(req *deployapi.Request) error {
	for _, v := range req.Volumes {
		if _, err := e.source(v); err != nil {
			return err
		}
	}
	if route := req.Routing; route != nil && len(e.Domains) > 0 && !slices.ContainsFunc(e.Domains, func(domain string) bool {
		suffix, wild := strings.CutPrefix(strings.ToLower(domain), "*")
		return route.Hostname == suffix || wild && strings.HasPrefix(suffix, ".") && strings.HasSuffix(route.Hostname, suffix)
	}) {
		return invalidField("https_routing.hostname", "must match one of the environment's domains: %s", strings.Join(e.Domains, ", "))
	}
	return nil
}

// source returns a volume's name in the daemon, which other environments may share; or its path, with no link left in it.
func (e *environment) source(v deployapi.Volume) (string, error) {
	if !path.IsAbs(v.Source) {
		return e.networkName() + "_" + v.Source, nil
	}
	resolved := e.resolve(v.Source)
	if !slices.ContainsFunc(e.VolumeRoots, func(root string) bool {
		return strings.HasPrefix(resolved+"/", strings.TrimSuffix(e.resolve(root), "/")+"/")
	}) {
		return "", refusal(http.StatusForbidden, deployapi.CodeForbidden, "The environment does not allow this host path",
			fmt.Sprintf("%s is not below any of its volume_roots, %q. Use a named volume, or add a root to the server's config.", v.Source, e.VolumeRoots))
	}
	return resolved, nil
}

// resolve follows links as far as the path exists. Those of another machine cannot be seen.
func (e *environment) resolve(p string) string {
	if p = path.Clean(p); strings.HasPrefix(e.Docker, "tcp:") || p == "/" {
		return p
	}
	if resolved, err := filepath.EvalSymlinks(p); err == nil {
		return resolved
	}
	return path.Join(e.resolve(path.Dir(p)), path.Base(p))
}

func (e *environment) networkName() string { return "belay-" + e.ID }
