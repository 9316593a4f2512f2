package compose

import (
	"context"
	"slices"
	"strings"

	"github.com/compose-spec/compose-go/v2/types"
	"github.com/docker/docker/api/types/mount"

	"github.com/belay-run/belay/backends/internal/sandbox"
)

// applySettings lays the sandbox's sudo and shm over its default service.
func (l *lab) applySettings(s *types.ServiceConfig) error {
	asked := &l.manifest.Settings
	if s.Name != l.service {
		return nil
	}
	if asked.ShmBytes > 0 {
		if !slices.Contains([]string{"", "private", "shareable"}, s.Ipc) {
			return invalid("resources.shm cannot be applied, since with ipc: %s the service has no /dev/shm of its own", s.Ipc)
		}
		if mountsShm(s) {
			return invalid("resources.shm cannot be applied, since the service mounts something else at /dev/shm")
		}
		s.ShmSize = types.UnitBytes(asked.ShmBytes)
	}
	if asked.Sudo {
		s.SecurityOpt = slices.DeleteFunc(s.SecurityOpt, func(option string) bool {
			return strings.HasPrefix(option, "no-new-privileges")
		})
		s.CapAdd = append(s.CapAdd, sandbox.CapabilitiesOf(asked)...) // which wins over cap_drop
	}
	return nil
}

func mountsShm(s *types.ServiceConfig) bool {
	targets := slices.Clone(s.Tmpfs)
	for _, volume := range s.Volumes {
		targets = append(targets, volume.Target)
	}
	return slices.ContainsFunc(targets, func(target string) bool {
		dir, _, _ := strings.Cut(target, ":")
		return strings.TrimSuffix(dir, "/") == "/dev/shm"
	})
}

// resolveHostname lets a service that has no network find its own name, which
// Docker puts in /etc/hosts only beside an address on a network.
func resolveHostname(s *types.ServiceConfig) {
	if s.NetworkMode != "none" || s.Uts != "" {
		return
	}
	if s.Hostname == "" {
		s.Hostname = sandbox.Hostname
	}
	if s.ExtraHosts == nil {
		s.ExtraHosts = types.HostsList{}
	}
	if len(s.ExtraHosts[s.Hostname]) == 0 {
		s.ExtraHosts[s.Hostname] = []string{"127.0.0.1"}
	}
}

// prepareWorkdir makes the default service's working directory, and gives it to its user if that is due.
func (l *lab) prepareWorkdir(ctx context.Context) error {
	m, settings := l.members[l.service], &l.manifest.Settings
	if settings.Workdir != "" {
		if err := m.box.MakeWorkdir(ctx); err != nil {
			return err
		}
	}
	due := l.ref == "" || settings.GiveWorkdir
	settings.GiveWorkdir = false
	if !due || l.project.Services[l.service].ReadOnly {
		return nil
	}
	// The host's files, and volumes that outlive the lab, keep their owners.
	var spare []string
	for _, point := range m.mounts {
		if point.Type == mount.TypeBind || point.Type == mount.TypeVolume && (!point.RW || l.isExternal(point.Name)) {
			spare = append(spare, point.Destination)
		}
	}
	return m.box.GiveWorkdir(ctx, spare)
}

// isExternal reports whether a volume, by the daemon's name for it, is kept or backed by something outside the lab.
func (l *lab) isExternal(name string) bool {
	for _, volume := range l.project.Volumes {
		if volume.Name == name {
			return bool(volume.External) || len(volume.DriverOpts) > 0
		}
	}
	return false
}
