package daemon

import (
	"cmp"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/docker/docker/api/types/events"
	"github.com/docker/docker/api/types/filters"
	"github.com/docker/docker/api/types/volume"
	"github.com/opencontainers/go-digest"
)

const localDriver = "local"

// volumeRecord is a stored format. It never changes.
type volumeRecord struct {
	Name      string            `json:"name"`
	Created   time.Time         `json:"created"`
	Anonymous bool              `json:"anonymous,omitempty"`
	Labels    map[string]string `json:"labels,omitempty"`
	// Options, if there are any, bind it to the directory at "device".
	Options map[string]string `json:"options,omitempty"`
}

func (v *volumeRecord) whole() bool { return validName.MatchString(v.Name) }

// key names its record, since its own name may be as long as a file's can be.
func (v *volumeRecord) key() string { return digest.FromString(v.Name).Encoded() }

// newVolume describes one, even if it fails.
func newVolume(name, driver string, options, labels map[string]string) (*volumeRecord, error) {
	v := &volumeRecord{Name: cmp.Or(name, newID()), Created: time.Now().UTC(), Anonymous: name == "", Labels: labels, Options: options}
	switch {
	case !v.whole():
		return v, invalid("%q cannot name a volume, only [a-zA-Z0-9][a-zA-Z0-9_.-] are allowed, and from 2 to 255 of them. For a directory of the host, use an absolute path", name)
	case cmp.Or(driver, localDriver) != localDriver:
		return v, unsupported("belay has no volume driver %q, only local", driver)
	case len(options) > 0 && (options["o"] != "bind" || !filepath.IsAbs(options["device"])):
		return v, unsupported("the only options that belay takes for a volume are type=none, o=bind and device=/a/directory")
	}
	return v, nil
}

func (d *Daemon) volumeDir(v *volumeRecord) string { return filepath.Join(d.Dir, "volumes", v.Name) }

func (d *Daemon) volumePath(v *volumeRecord) string {
	return cmp.Or(v.Options["device"], d.volumeDir(v))
}

// makeVolume is called with mu held. A directory that a crash left without its record is taken as it is.
func (d *Daemon) makeVolume(v *volumeRecord) error {
	dir := d.volumeDir(v)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	if err := os.Chmod(dir, 0o755); err != nil {
		return err
	}
	if err := save(d.records, volumeKind, v.key(), v); err != nil {
		return err
	}
	d.volumes[v.Name] = v
	d.events.publish(events.VolumeEventType, events.ActionCreate, v.Name, nil, "driver", localDriver)
	return nil
}

// makeVolumes makes those that do not exist, and returns them. The caller holds mu.
func (d *Daemon) makeVolumes(points []mountPoint) (made []*volumeRecord, err error) {
	for _, m := range points {
		if m.wanted != nil && d.volumes[m.Name] == nil {
			if err := d.makeVolume(m.wanted); err != nil {
				return made, err
			}
			made = append(made, m.wanted)
		}
	}
	return made, nil
}

// usersOf lists the IDs of a volume's containers. The caller holds mu.
func (d *Daemon) usersOf(v *volumeRecord) (ids []string) {
	for id, c := range d.boxes {
		if slices.ContainsFunc(c.Mounts, func(m mountPoint) bool { return m.Name == v.Name }) {
			ids = append(ids, id)
		}
	}
	return ids
}

func (d *Daemon) trashDir() string { return filepath.Join(d.Dir, "trash") }

// dropUnused takes away the volumes that no container has. Their files are for emptyTrash. The caller holds mu.
func (d *Daemon) dropUnused(volumes []*volumeRecord) error {
	for _, v := range volumes {
		if d.volumes[v.Name] != v || len(d.usersOf(v)) > 0 {
			continue
		}
		if err := os.MkdirAll(d.trashDir(), 0o700); err != nil {
			return err
		}
		if err := os.Rename(d.volumeDir(v), filepath.Join(d.trashDir(), newID())); err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
		if err := d.records.remove(volumeKind, v.key()); err != nil {
			return err
		}
		delete(d.volumes, v.Name)
		d.events.publish(events.VolumeEventType, events.ActionDestroy, v.Name, nil, "driver", localDriver)
	}
	return nil
}

// emptyTrash may take long, so it is called without mu.
func (d *Daemon) emptyTrash() {
	entries, _ := os.ReadDir(d.trashDir()) // there may be none
	for _, e := range entries {
		if err := os.RemoveAll(filepath.Join(d.trashDir(), e.Name())); err != nil {
			d.Log.Error().Err(err).Msg("cannot delete the files of a removed volume")
		}
	}
}

func (d *Daemon) describeVolume(v *volumeRecord) *volume.Volume {
	return &volume.Volume{Name: v.Name, Driver: localDriver, Scope: "local", Mountpoint: d.volumePath(v), CreatedAt: v.Created.Format(time.RFC3339), Labels: v.Labels, Options: v.Options}
}

// CreateVolume returns the volume of that name, if there is one already.
func (d *Daemon) CreateVolume(opts volume.CreateOptions) (*volume.Volume, error) {
	v, err := newVolume(opts.Name, opts.Driver, opts.DriverOpts, opts.Labels)
	d.mu.Lock()
	defer d.mu.Unlock()
	if err == nil && d.volumes[v.Name] == nil {
		err = d.makeVolume(v)
	}
	return d.describeVolume(cmp.Or(d.volumes[v.Name], v)), err
}

func errNoVolume(name string) error { return notFound("get %s: no such volume", name) }

// InspectVolume describes a volume.
func (d *Daemon) InspectVolume(name string) (*volume.Volume, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if v := d.volumes[name]; v != nil {
		return d.describeVolume(v), nil
	}
	return nil, errNoVolume(name)
}

// Volumes lists volumes by name.
func (d *Daemon) Volumes(args filters.Args) (*volume.ListResponse, error) {
	matches, err := compile(args, func(v *volumeRecord) map[string]string { return v.Labels }, map[string]filter[*volumeRecord]{
		"name":     pattern(func(v *volumeRecord) string { return v.Name }),
		"driver":   pattern(func(*volumeRecord) string { return localDriver }),
		"dangling": flag("dangling", func(v *volumeRecord) bool { return len(d.usersOf(v)) == 0 }),
	})
	if err != nil {
		return nil, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	list := &volume.ListResponse{Volumes: []*volume.Volume{}}
	for _, name := range slices.Sorted(maps.Keys(d.volumes)) {
		if v := d.volumes[name]; matches(v) {
			list.Volumes = append(list.Volumes, d.describeVolume(v))
		}
	}
	return list, nil
}

// RemoveVolume deletes one that no container has. With force, it need not exist.
func (d *Daemon) RemoveVolume(name string, force bool) error {
	defer d.emptyTrash()
	d.mu.Lock()
	defer d.mu.Unlock()
	v := d.volumes[name]
	switch {
	case v == nil && force:
		return nil
	case v == nil:
		return errNoVolume(name)
	case len(d.usersOf(v)) > 0:
		return conflict("remove %s: volume is in use - [%s]", name, strings.Join(d.usersOf(v), ", "))
	}
	return d.dropUnused([]*volumeRecord{v})
}
