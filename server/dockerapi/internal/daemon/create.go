package daemon

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"regexp"
	"strings"
	"time"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/events"
	"github.com/docker/docker/pkg/namesgenerator"

	"github.com/belay-run/belay/internal/lifecycle"
)

var validName = regexp.MustCompile(`^[a-zA-Z0-9][a-zA-Z0-9_.-]{1,254}$`)

// Create makes a container from the JSON of a container.CreateRequest.
func (d *Daemon) Create(ctx context.Context, name string, body json.RawMessage) (*container.CreateResponse, error) {
	var req container.CreateRequest
	if err := json.Unmarshal(body, &req); err != nil {
		return nil, invalid("invalid JSON: %w", err)
	}
	if req.Config == nil || req.Image == "" {
		return nil, invalid("Config.Image is required to create a container")
	}
	c := newBox(containerRecord{ID: newID(), Config: req.Config, Host: cmp.Or(req.HostConfig, new(container.HostConfig)), Extra: extraOf(body, &req)})
	if err := checkConfig(c.Config); err != nil {
		return nil, err
	}
	if err := checkHost(c.Config, c.Host); err != nil {
		return nil, err
	}
	img, err := d.image(ctx, req.Image)
	if err != nil {
		return nil, err
	}
	c.ImageID, c.Layers = img.ID, img.Manifest.Layers
	if err := inherit(c.Config, &img.Config.Config); err != nil {
		return nil, err
	}
	if append(argv(c.Config), "")[0] == "" {
		return nil, invalid("no command specified")
	}
	c.Config.Hostname = cmp.Or(c.Config.Hostname, defaultHostname(c))

	c.op.Lock()
	defer c.op.Unlock()
	spec, made, err := d.admit(c, name, &req)
	var warnings []string
	if err == nil {
		// The record goes first, so that the runtime has nothing that no record names.
		if err = d.save(c); err == nil {
			warnings, err = d.Runtime.Create(d.life, spec)
		}
		if err != nil {
			err = errors.Join(err, d.erase(c))
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if err != nil {
		return nil, errors.Join(err, d.dropUnused(made))
	}
	d.emit(c, events.ActionCreate)
	return &container.CreateResponse{ID: c.ID, Warnings: append(d.unenforced(c.Host), warnings...)}, nil
}

// admit gives a container its name, networks and volumes, of which it returns the new ones.
func (d *Daemon) admit(c *box, name string, req *container.CreateRequest) (_ *lifecycle.Spec, made []*volumeRecord, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for tries := 0; name == ""; tries++ {
		if name = namesgenerator.GetRandomName(tries); d.names[name] != nil {
			name = ""
		}
	}
	if c.Name, err = d.checkName(name); err != nil {
		return nil, nil, err
	}
	if img := d.imageByID(c.ImageID); img == nil || img.Removed {
		return nil, nil, notFound("No such image: %s", req.Image)
	}
	// A container on another's network has that one's /etc/hosts, in which only that one's name resolves.
	if other, err := d.lookup(c.Host.NetworkMode.ConnectedContainer()); err == nil {
		c.Config.Hostname = other.Config.Hostname
		c.Config.Domainname = other.Config.Domainname
	}
	if err = d.chooseNetworks(c, req.NetworkingConfig); err == nil {
		c.Mounts, err = d.mountPoints(c)
	}
	if err != nil {
		return nil, nil, err
	}
	spec, err := d.specOf(c)
	if err == nil {
		made, err = d.makeVolumes(c.Mounts)
	}
	if err == nil {
		c.Created = time.Now().UTC()
		d.register(c)
	}
	return spec, made, err
}

// checkName returns a free name without its slash. The caller holds mu.
func (d *Daemon) checkName(name string) (string, error) {
	bare := strings.TrimPrefix(name, "/")
	if !validName.MatchString(bare) {
		return "", invalid("Invalid container name (%s), only [a-zA-Z0-9][a-zA-Z0-9_.-] are allowed, and from 2 to 255 of them", name)
	}
	if other := d.names[bare]; other != nil {
		return "", conflict("Conflict. The container name %q is already in use by container %q. You have to remove (or rename) that container to be able to reuse that name.", "/"+bare, other.ID)
	}
	return bare, nil
}

// Rename gives a container another name.
func (d *Daemon) Rename(ref, name string) error {
	var old string
	setName := func(c *box, to string) {
		delete(d.names, c.Name)
		c.Name, d.names[to] = to, c
	}
	return d.operate(ref, func(c *box) (err error) {
		if old = c.Name; strings.TrimPrefix(name, "/") == old {
			return invalid("Renaming a container with the same name as its current name")
		}
		if name, err = d.checkName(name); err == nil {
			d.names[name], c.Name = c, name // the old name is held until the new one is stored
		}
		return err
	}, func(c *box) error {
		if err := d.save(c); err != nil {
			d.update(c, func() { setName(c, old) })
			return err
		}
		d.update(c, func() {
			delete(d.names, old)
			d.emit(c, events.ActionRename, "oldName", "/"+old)
		})
		return d.reconnect(c)
	})
}
