package compose

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/compose-spec/compose-go/v2/types"
	securejoin "github.com/cyphar/filepath-securejoin"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/fstree"
)

// harmlessCapabilities stay within a container's own namespaces, or are Docker's defaults.
var harmlessCapabilities = append([]string{
	"CAP_AUDIT_WRITE", "CAP_IPC_LOCK", "CAP_MKNOD", "CAP_NET_ADMIN", "CAP_NET_RAW", "CAP_SYS_NICE", "CAP_SYS_PTRACE",
}, sandbox.Capabilities...)

// checkPolicy refuses a project that reaches into the host, naming every way in which it does.
func (b *Backend) checkPolicy(project *types.Project) error {
	for name, service := range project.Services {
		if service.Provider != nil || len(service.Models) > 0 {
			return invalid("service %s: provider and models run outside any container, so a lab cannot have them", name)
		}
	}
	if b.hostAccess {
		return nil
	}
	a := audit{dir: project.WorkingDir}
	for name, service := range project.Services {
		a.subject = "service " + name
		a.isolation(&service)
		a.files(&service)
		if service.Build != nil {
			a.build(service.Build)
		}
	}
	for name, volume := range project.Volumes {
		a.subject = "volume " + name
		a.refuse(bool(volume.External), "external")
		a.refuse(volume.Driver != "" && volume.Driver != "local", "driver: %s", volume.Driver)
		a.refuse(len(volume.DriverOpts) > 0, "driver_opts")
	}
	for name, network := range project.Networks {
		a.subject = "network " + name
		a.refuse(bool(network.External), "external")
		a.refuse(network.Driver != "" && network.Driver != "bridge", "driver: %s", network.Driver)
		a.refuse(network.DriverOpts["com.docker.network.bridge.name"] != "", "the name of a bridge of the host")
	}
	for name, secret := range project.Secrets {
		a.subject = "secret " + name
		a.path("file", secret.File)
	}
	for name, config := range project.Configs {
		a.subject = "config " + name
		a.path("file", config.File)
	}
	if len(a.found) == 0 {
		return nil
	}
	slices.Sort(a.found)
	return fault.Newf(container.ErrInvalid, "%w:\n  %s", ErrHostAccess, strings.Join(a.found, "\n  "))
}

type audit struct {
	dir, subject string
	found        []string
}

func (a *audit) refuse(when bool, format string, args ...any) {
	if when {
		a.found = append(a.found, a.subject+": "+fmt.Sprintf(format, args...))
	}
}

func (a *audit) isolation(s *types.ServiceConfig) {
	for key, set := range map[string]bool{
		"privileged": s.Privileged, "use_api_socket": s.UseAPISocket, "cgroup_parent": s.CgroupParent != "",
		"devices": len(s.Devices) > 0, "device_cgroup_rules": len(s.DeviceCgroupRules) > 0, "gpus": len(s.Gpus) > 0,
		"external_links": len(s.ExternalLinks) > 0, "volume_driver": s.VolumeDriver != "", "runtime": s.Runtime != "" && s.Runtime != "runsc",
		"deploy.resources.reservations.devices": s.Deploy != nil && s.Deploy.Resources.Reservations != nil && len(s.Deploy.Resources.Reservations.Devices) > 0,
	} {
		a.refuse(set, "%s", key)
	}
	for key, mode := range map[string]string{
		"network_mode": s.NetworkMode, "pid": s.Pid, "ipc": s.Ipc, "uts": s.Uts, "userns_mode": s.UserNSMode, "cgroup": s.Cgroup,
	} {
		own := slices.Contains([]string{"", "none", "private", "shareable", "bridge"}, mode) || strings.HasPrefix(mode, types.ServicePrefix)
		a.refuse(!own, "%s: %s", key, mode)
	}
	for _, capability := range s.CapAdd {
		name := "CAP_" + strings.TrimPrefix(strings.ToUpper(capability), "CAP_")
		a.refuse(!slices.Contains(harmlessCapabilities, name), "cap_add: %s", capability)
	}
	for _, option := range s.SecurityOpt {
		a.refuse(!strings.HasPrefix(option, "no-new-privileges"), "security_opt: %s", option)
	}
}

func (a *audit) files(s *types.ServiceConfig) {
	for _, from := range s.VolumesFrom {
		a.refuse(strings.HasPrefix(from, types.ContainerPrefix), "volumes_from: %s", from)
	}
	for _, volume := range s.Volumes {
		switch volume.Type {
		case types.VolumeTypeBind:
			a.path("bind mount", volume.Source)
		case types.VolumeTypeVolume, types.VolumeTypeTmpfs:
		default:
			a.refuse(true, "a volume of the type %s", volume.Type)
		}
	}
	for _, file := range s.EnvFiles {
		a.path("env_file", file.Path)
	}
	for _, file := range s.LabelFiles {
		a.path("label_file", file)
	}
}

func (a *audit) build(b *types.BuildConfig) {
	a.refuse(b.Privileged || len(b.Entitlements) > 0, "build.privileged or build.entitlements")
	a.refuse(b.Network == "host", "build.network: host")
	a.refuse(len(b.SSH) > 0, "build.ssh")
	a.refuse(len(b.CacheTo) > 0, "build.cache_to")
	for _, context := range append(slices.Collect(maps.Values(b.AdditionalContexts)), b.Context) {
		if filepath.IsAbs(context) { // else it is a URL or an image
			a.path("build context", context)
		}
	}
	if dockerfile := b.Dockerfile; filepath.IsAbs(dockerfile) {
		a.path("dockerfile", dockerfile)
	} else if filepath.IsAbs(b.Context) {
		a.path("dockerfile", filepath.Join(b.Context, dockerfile))
	}
}

// path refuses a path of the host unless it leads to something ordinary in the project's directory.
func (a *audit) path(what, p string) {
	if p == "" {
		return
	}
	info, err := os.Stat(p)
	switch {
	case filepath.Base(p) == "docker.sock":
		a.refuse(true, "%s of the Docker socket, %s", what, p)
	case !fstree.Within(fstree.Rel(resolved(p)), fstree.Rel(resolved(a.dir))):
		a.refuse(true, "%s %s is outside %s", what, p, a.dir)
	default:
		a.refuse(err == nil && info.Mode()&(fs.ModeSocket|fs.ModeDevice) != 0, "%s %s is a socket or a device", what, p)
	}
}

// resolved follows the links in p, as far as they lead, even to what does not exist yet.
func resolved(p string) string {
	if p, err := securejoin.SecureJoin("/", p); err == nil {
		return p
	}
	return "/"
}
