package daemon

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/mount"

	"github.com/belay-run/belay/internal/lifecycle"
)

// mountPoint is a stored format. A volume's Source is left out, so that a store can move.
type mountPoint struct {
	container.MountPoint
	NoCopy     bool     `json:"no_copy,omitempty"`
	MakeSource bool     `json:"make_source,omitempty"`
	Options    []string `json:"options,omitempty"`

	// wanted describes the volume, should it not exist.
	wanted *volumeRecord
}

// mountPoints works out a new container's, and makes nothing. The caller holds mu.
func (d *Daemon) mountPoints(c *box) ([]mountPoint, error) {
	inherited, own := map[string]mountPoint{}, map[string]mountPoint{}
	for _, from := range c.Host.VolumesFrom {
		ref, mode, _ := strings.Cut(from, ":")
		other, err := d.lookup(ref)
		if err != nil {
			return nil, invalid("VolumesFrom: %v", err)
		}
		for _, m := range other.Mounts {
			if m.RW, m.NoCopy = m.RW && mode != "ro", true; m.Type != mount.TypeTmpfs {
				inherited[m.Destination] = m
			}
		}
	}
	var failure error
	add := func(m mountPoint, err error) {
		switch m.Destination = path.Clean(m.Destination); {
		case err != nil:
		case !path.IsAbs(m.Destination) || m.Destination == "/":
			err = invalid("invalid mount path %q: it must be absolute, and cannot be /", m.Destination)
		case own[m.Destination].Type != "":
			err = invalid("Duplicate mount point: %s", m.Destination)
		}
		own[m.Destination] = m
		if failure == nil {
			failure = err
		}
	}
	for _, bind := range c.Host.Binds {
		add(parseBind(bind, c.Host.VolumeDriver))
	}
	for _, m := range c.Host.Mounts {
		add(d.parseMount(m))
	}
	for target, options := range c.Host.Tmpfs {
		add(tmpfsPoint(target, strings.FieldsFunc(options, func(r rune) bool { return r == ',' })), nil)
	}
	for target := range c.Config.Volumes {
		if target = path.Join("/", target); own[target].Type == "" && inherited[target].Type == "" {
			add(volumePoint("", target, c.Host.VolumeDriver, nil, nil))
		}
	}
	return slices.SortedFunc(maps.Values(overlaid(inherited, own)), func(a, b mountPoint) int { return strings.Compare(a.Destination, b.Destination) }), failure
}

func tmpfsPoint(target string, options []string) mountPoint {
	return mountPoint{MountPoint: container.MountPoint{Type: mount.TypeTmpfs, Destination: target, RW: true}, Options: options}
}

func bindPoint(source, target string) mountPoint {
	return mountPoint{MountPoint: container.MountPoint{Type: mount.TypeBind, Source: path.Clean(source), Destination: target, RW: true, Propagation: mount.PropagationRPrivate}}
}

func volumePoint(name, target, driver string, options, labels map[string]string) (mountPoint, error) {
	v, err := newVolume(name, driver, options, labels)
	return mountPoint{MountPoint: container.MountPoint{Type: mount.TypeVolume, Name: v.Name, Driver: localDriver, Destination: target, RW: true}, wanted: v}, err
}

// parseBind reads [SOURCE:]TARGET[:MODE].
func parseBind(text, driver string) (m mountPoint, err error) {
	parts := strings.Split(text, ":")
	switch {
	case len(parts) > 3 || parts[0] == "":
		return m, invalid("invalid volume specification: '%s'; write source:target or source:target:ro", text)
	case len(parts) == 1:
		return volumePoint("", text, driver, nil, nil)
	case path.IsAbs(parts[0]):
		m = bindPoint(parts[0], parts[1])
		m.MakeSource = true
	default:
		m, err = volumePoint(parts[0], parts[1], driver, nil, nil)
	}
	if len(parts) < 3 {
		return m, err
	}
	m.Mode = parts[2]
	for word := range strings.SplitSeq(m.Mode, ",") {
		switch word {
		case "ro":
			m.RW = false
		case "nocopy":
			m.NoCopy = true
		case "rw", "z", "Z", "cached", "delegated", "consistent":
		default:
			if err := checkPropagation(mount.Propagation(word)); err != nil {
				return m, err
			}
		}
	}
	return m, err
}

func checkPropagation(p mount.Propagation) error {
	switch {
	case p == "" || p == mount.PropagationPrivate || p == mount.PropagationRPrivate:
		return nil
	case slices.Contains(mount.Propagations, p):
		return unsupported("belay's mounts are private, so it has no propagation %s", p)
	}
	return invalid("invalid mode: %s", p)
}

func (d *Daemon) parseMount(spec mount.Mount) (m mountPoint, err error) {
	switch spec.Type {
	case mount.TypeBind:
		options := cmp.Or(spec.BindOptions, new(mount.BindOptions))
		m, err = bindPoint(spec.Source, spec.Target), checkPropagation(options.Propagation)
		m.MakeSource = options.CreateMountpoint
		if _, absent := os.Stat(spec.Source); !path.IsAbs(spec.Source) || absent != nil && !m.MakeSource && !d.Simulated {
			err = invalid("invalid mount config for type \"bind\": bind source path does not exist: %s", spec.Source)
		}
	case mount.TypeVolume:
		options := cmp.Or(spec.VolumeOptions, new(mount.VolumeOptions))
		driver := cmp.Or(options.DriverConfig, new(mount.Driver))
		m, err = volumePoint(spec.Source, spec.Target, driver.Name, driver.Options, options.Labels)
		if m.NoCopy = options.NoCopy; options.Subpath != "" {
			err = unsupported("belay mounts only whole volumes, so it has no Subpath")
		}
	case mount.TypeTmpfs:
		options := cmp.Or(spec.TmpfsOptions, new(mount.TmpfsOptions))
		if m = tmpfsPoint(spec.Target, nil); options.SizeBytes > 0 {
			m.Options = append(m.Options, fmt.Sprint("size=", options.SizeBytes))
		}
		if options.Mode != 0 {
			m.Options = append(m.Options, fmt.Sprintf("mode=%o", uint32(options.Mode)&0o7777))
		}
	default:
		err = invalid("invalid mount config for type %q: the types are bind, volume and tmpfs", spec.Type)
	}
	m.RW = !spec.ReadOnly
	return m, err
}

// source returns the path on the host. The caller holds mu.
func (d *Daemon) source(m *mountPoint) string {
	if m.Type != mount.TypeVolume {
		return m.Source
	}
	return d.volumePath(cmp.Or(d.volumes[m.Name], m.wanted, &volumeRecord{Name: m.Name}))
}

// rootfsOf describes a container's files. The caller holds mu.
func (d *Daemon) rootfsOf(c *box) lifecycle.Rootfs {
	root := lifecycle.Rootfs{ID: c.ID, Layers: c.Layers, ReadOnly: c.Host.ReadonlyRootfs, Volatile: d.Ephemeral || c.Host.AutoRemove}
	for _, m := range c.Mounts {
		root.Mounts = append(root.Mounts, lifecycle.Mount{
			Source: d.source(&m), Target: m.Destination, ReadOnly: !m.RW, MakeSource: m.MakeSource, Seed: m.Type == mount.TypeVolume && !m.NoCopy, Options: m.Options,
		})
	}
	return root
}

// mountsOf is what inspecting a container shows. The caller holds mu.
func (d *Daemon) mountsOf(c *box) []container.MountPoint {
	points := []container.MountPoint{}
	for _, m := range c.Mounts {
		if _, inHostConfig := c.Host.Tmpfs[m.Destination]; !inHostConfig {
			m.Source = d.source(&m)
			points = append(points, m.MountPoint)
		}
	}
	return points
}
