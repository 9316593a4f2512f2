package compose

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/compose-spec/compose-go/v2/loader"
	"github.com/compose-spec/compose-go/v2/types"
	"github.com/docker/compose/v2/pkg/api"

	"github.com/belay-run/belay/backends/internal/dockerbox"
	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/guest"
)

// scope rewrites the project so that it is this lab's alone, and so that nothing in it starts by itself.
func (l *lab) scope() error {
	p := l.project
	p.Name = loader.NormalizeProjectName(fmt.Sprintf("belay-%.40s-%s", strings.ReplaceAll(l.daemon.RunID, ".", "-"), l.id))
	labels := l.daemon.Labels(l.id)
	for key, network := range p.Networks {
		if !network.External {
			network.Name, network.CustomLabels = p.Name+"_"+key, maps.Clone(labels)
		}
		if l.closed() {
			if network.External || cmp.Or(network.Driver, "bridge") != "bridge" {
				return invalid("the network %s may lead out of the lab; set the sandbox's network to full", key)
			}
			l.noticeClosing(key, &network)
			// An internal network could still reach the host, at the bridge's own address.
			network.Internal, network.EnableIPv6 = true, new(false)
			network.DriverOpts = types.Options{"com.docker.network.bridge.inhibit_ipv4": "true"}
		}
		p.Networks[key] = network
	}
	for key, volume := range p.Volumes {
		if !volume.External {
			volume.Name, volume.CustomLabels = p.Name+"_"+key, maps.Clone(labels)
			p.Volumes[key] = volume
		}
	}
	direct := hostNames(p)
	l.proxyUse = map[string]sandbox.ProxyUse{}
	for _, name := range p.ServiceNames() {
		service := p.Services[name]
		// The compose command adds these, and the library relies on them.
		service.CustomLabels = types.Labels{
			api.ProjectLabel: p.Name, api.ServiceLabel: name, api.VersionLabel: api.ComposeVersion,
			api.WorkingDirLabel: p.WorkingDir, api.ConfigFilesLabel: "", api.OneoffLabel: "False",
		}
		maps.Copy(service.CustomLabels, labels)
		if err := l.scopeNetworking(&service); err != nil {
			return fmt.Errorf("service %s: %w", name, err)
		}
		if err := l.scopeVolumes(&service); err != nil {
			return fmt.Errorf("service %s: %w", name, err)
		}
		if err := l.applySettings(&service); err != nil {
			return fmt.Errorf("service %s: %w", name, err)
		}
		resolveHostname(&service)
		l.scopeProcess(&service, l.images[name])
		l.scopeProxy(&service, direct)
		p.Services[name] = service
	}
	return nil
}

// hostNames lists the names by which a project's services reach each other.
func hostNames(p *types.Project) (names []string) {
	for name, service := range p.Services {
		names = append(names, name, service.ContainerName, service.Hostname)
		for _, link := range service.Links {
			_, alias, _ := strings.Cut(link, ":")
			names = append(names, alias)
		}
		for _, network := range service.Networks {
			if network != nil {
				names = append(names, network.Aliases...)
			}
		}
	}
	slices.Sort(names)
	return slices.DeleteFunc(slices.Compact(names), func(name string) bool { return name == "" })
}

// closed reports whether the lab is to have no route out.
func (l *lab) closed() bool { return l.manifest.Settings.Network != container.NetworkFull }

// notice warns, but not again at each restore.
func (l *lab) notice(format string, args ...any) {
	if l.ref == "" {
		l.daemon.Warn(fmt.Sprintf(format, args...))
	}
}

// noticeClosing warns of the settings that a network loses when it is cut off from the host.
func (l *lab) noticeClosing(key string, network *types.NetworkConfig) {
	if len(network.DriverOpts) > 0 {
		l.notice("network %s: driver_opts is ignored, since the lab's network is not full", key)
	}
	if network.EnableIPv6 != nil && *network.EnableIPv6 {
		l.notice("network %s: enable_ipv6 is ignored, since the lab's network is not full", key)
	}
}

func (l *lab) scopeNetworking(s *types.ServiceConfig) error {
	if name := s.ContainerName; name != "" {
		l.notice("service %s: container_name %s would keep runs from working side by side, so it is only a host name inside the lab", s.Name, name)
		for key, settings := range s.Networks {
			settings = cmp.Or(settings, new(types.ServiceNetworkConfig))
			settings.Aliases, s.Networks[key] = append(settings.Aliases, name), settings
		}
		s.ContainerName = ""
	}
	if !l.closed() {
		for i := range s.Ports {
			s.Ports[i].Published, s.Ports[i].HostIP = "", "127.0.0.1"
		}
		return nil
	}
	if len(s.Ports) > 0 {
		l.notice("service %s: its ports are not published on the host, since the lab's network is not full; other services still reach them", s.Name)
	}
	s.Ports = nil
	switch mode := s.NetworkMode; {
	case mode == "":
		if len(s.DNS) > 0 {
			l.notice("service %s: dns is ignored, since the lab's network is not full", s.Name)
		}
		// Older daemons pass other names on to the host's resolver, which would be a way out.
		s.DNS = []string{"127.0.0.1"}
	case mode != "none" && !strings.HasPrefix(mode, types.ServicePrefix):
		return invalid("network_mode %s leads out of the lab; set the sandbox's network to full", mode)
	}
	return nil
}

func (l *lab) scopeVolumes(s *types.ServiceConfig) error {
	if l.manifest.Settings.Dormant {
		s.Configs, s.Secrets = nil, nil
		s.Volumes = slices.DeleteFunc(s.Volumes, func(v types.ServiceVolumeConfig) bool { return v.Type == types.VolumeTypeBind })
	}
	for i, volume := range s.Volumes {
		if _, saved := l.manifest.Lab.Volumes[volume.Source]; saved && volume.Type == types.VolumeTypeVolume {
			// The snapshot has all of the volume, so the image must not seed it.
			s.Volumes[i].Volume = cmp.Or(volume.Volume, new(types.ServiceVolumeVolume))
			s.Volumes[i].Volume.NoCopy = true
		}
		if _, err := os.Stat(volume.Source); volume.Type == types.VolumeTypeBind && l.ref != "" && os.IsNotExist(err) {
			return invalid("the bind mount %s no longer exists, and snapshots do not hold bind mounts; put it back", volume.Source)
		}
	}
	s.Volumes = append(s.Volumes, types.ServiceVolumeConfig{Type: types.VolumeTypeVolume, Target: guest.Dir})
	return nil
}

// scopeProcess puts the service's command behind a gate, and leaves its healthcheck to the lab.
func (l *lab) scopeProcess(s *types.ServiceConfig, img *dockerbox.Image) {
	l.health[s.Name] = healthcheck(s.HealthCheck, img.Config.Healthcheck)
	s.HealthCheck = &types.HealthCheckConfig{Disable: true}
	settled := sandbox.Settle(&container.ContainerSpec{Entrypoint: s.Entrypoint, Cmd: s.Command}, &img.Config)
	s.Entrypoint, s.Command = slices.Concat([]string{guest.Path, "gate"}, settled.Entrypoint, settled.Cmd), []string{}
	s.Image, s.PullPolicy = img.ID, types.PullPolicyNever
	// Other drivers send logs away, and the lab needs them to explain a failure.
	s.Logging = &types.LoggingConfig{Driver: "json-file", Options: types.Options{"max-size": "10m", "max-file": "2"}}

	if s.Deploy == nil {
		s.Deploy = new(types.DeployConfig)
	}
	limits := cmp.Or(s.Deploy.Resources.Limits, new(types.Resource))
	if asked := l.manifest.Settings; s.Name == l.service {
		limits.NanoCPUs, limits.Pids = cmp.Or(types.NanoCPUs(asked.CPUs), limits.NanoCPUs), cmp.Or(asked.Pids, limits.Pids)
		if asked.MemoryBytes > 0 {
			limits.MemoryBytes, s.MemSwapLimit = types.UnitBytes(asked.MemoryBytes), types.UnitBytes(asked.MemoryBytes)
		}
	}
	limits.Pids = cmp.Or(limits.Pids, s.PidsLimit, sandbox.DefaultPids)
	s.Deploy.Resources.Limits = limits
}
