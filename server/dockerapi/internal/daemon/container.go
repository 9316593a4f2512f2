package daemon

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/network"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/internal/lifecycle"
)

// containerRecord is a stored format.
type containerRecord struct {
	// These never change.
	ID      string                `json:"id"`
	Created time.Time             `json:"created"`
	ImageID digest.Digest         `json:"image_id"`
	Layers  []v1.Descriptor       `json:"layers"`
	Config  *container.Config     `json:"config"`
	Host    *container.HostConfig `json:"host_config"`
	Extra   extraFields           `json:"extra,omitzero"`
	Mounts  []mountPoint          `json:"mounts,omitempty"`

	Name string `json:"name"`
	// Networks has what was asked for, by each network's name. Leases has what the current run was given.
	Networks map[string]network.EndpointSettings `json:"networks,omitempty"`
	Leases   map[string]lease                    `json:"leases,omitempty"`
	// Stopped is set if a client has stopped it since it was started.
	Stopped  bool `json:"stopped,omitempty"`
	Restarts int  `json:"restarts,omitempty"`
	// Failure says why the last start did not work.
	Failure *outcome `json:"failure,omitempty"`
	// Removal is set before anything of the container is deleted.
	Removal *removal `json:"removal,omitempty"`
}

func (r *containerRecord) whole() bool { return len(r.ID) == 64 && r.Config != nil && r.Host != nil }

type outcome struct {
	Code  int    `json:"code"`
	Error string `json:"error,omitempty"`
}

type removal struct {
	Volumes bool `json:"volumes,omitempty"`
}

// box is a container.
type box struct {
	// op is held to start, pause, rename, connect or remove it. saving is held to write its record.
	op, saving sync.Mutex

	containerRecord
	status lifecycle.Status
	health *container.Health
	// restarting is set while its policy waits to start it again, for backoff.
	restarting bool
	backoff    time.Duration
	// bouncing counts the restart requests under way, during which an exit sets nothing off.
	bouncing int
	// spent is set once it only waits for its readers, to remove itself.
	spent, removing, removed bool

	// starts counts failed ones too.
	starts, exits int
	lastExit      outcome
	readers       int
	// changed is closed, and replaced, whenever any of this changes.
	changed chan struct{}
}

func newBox(record containerRecord) *box {
	if record.Networks == nil {
		record.Networks = map[string]network.EndpointSettings{}
	}
	return &box{containerRecord: record, changed: make(chan struct{})}
}

func (c *box) announce() {
	close(c.changed)
	c.changed = make(chan struct{})
}

// active is what Docker calls running.
func (c *box) active() bool { return c.status.Running || c.restarting }

func (c *box) state() container.ContainerState {
	switch {
	case c.status.Paused:
		return container.StatePaused
	case c.restarting:
		return container.StateRestarting
	case c.status.Running:
		return container.StateRunning
	case c.removing:
		return container.StateRemoving
	case c.Removal != nil:
		return container.StateDead
	case c.status.Started.IsZero() && !c.status.Lost:
		return container.StateCreated
	}
	return container.StateExited
}

func (c *box) outcome() outcome {
	switch {
	case c.Failure != nil:
		return *c.Failure
	case c.status.Lost:
		return outcome{-1, "its exit status is unknown: it ended with the machine, or with the process that kept it"}
	}
	return outcome{Code: c.status.Code}
}

// usable says why a process of the container cannot be reached, if so.
func (c *box) usable() error {
	switch {
	case c.restarting:
		return conflict("Container %s is restarting, wait until the container is running", c.ID)
	case !c.status.Running:
		return errNotRunning(c)
	case c.status.Paused:
		return conflict("Container %s is paused, unpause the container first", c.ID)
	}
	return nil
}

func errNotRunning(c *box) error { return conflict("container %s is not running", c.ID) }

func (d *Daemon) register(c *box) { d.boxes[c.ID], d.names[c.Name] = c, c }

// lookup finds a container by its ID, its name, or the start of its ID. The caller holds mu.
func (d *Daemon) lookup(ref string) (*box, error) {
	if c := d.boxes[ref]; c != nil {
		return c, nil
	}
	if c := d.names[strings.TrimPrefix(ref, "/")]; c != nil {
		return c, nil
	}
	switch found := withPrefix(d.boxes, ref); len(found) {
	case 0:
		return nil, notFound("No such container: %s", ref)
	case 1:
		return found[0], nil
	}
	return nil, invalid("multiple IDs found with provided prefix: %s", ref)
}

func withPrefix[T any](byID map[string]T, prefix string) (found []T) {
	for id, v := range byID {
		if prefix != "" && strings.HasPrefix(id, prefix) {
			found = append(found, v)
		}
	}
	return found
}

// find looks a container up and, if check is set, calls it with mu held.
func (d *Daemon) find(ref string, check func(*box) error) (*box, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	c, err := d.lookup(ref)
	if err == nil && check != nil {
		err = check(c)
	}
	return c, err
}

// operate is find that first takes the container's op, and then calls do without mu.
func (d *Daemon) operate(ref string, check, do func(*box) error) error {
	c, err := d.find(ref, nil)
	if err != nil {
		return err
	}
	c.op.Lock()
	defer c.op.Unlock()
	if _, err := d.find(c.ID, check); err != nil {
		return err
	}
	return do(c)
}

// update calls change with mu held, and wakes those who wait for the container.
func (d *Daemon) update(c *box, change func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	change()
	c.announce()
}

// await calls done, with mu held, until it reports true or the container is gone.
func (d *Daemon) await(ctx context.Context, c *box, done func() bool) error {
	for {
		d.mu.Lock()
		over, changed := done() || c.removed, c.changed
		d.mu.Unlock()
		if over {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// save writes the container's record as it is now.
func (d *Daemon) save(c *box) error {
	c.saving.Lock()
	defer c.saving.Unlock()
	d.mu.Lock()
	data, err := json.Marshal(&c.containerRecord)
	removed := c.removed
	d.mu.Unlock()
	if err != nil || removed {
		return err
	}
	return d.records.put(containerKind, c.ID, data)
}

// newestFirst lists the containers. The caller holds mu.
func (d *Daemon) newestFirst() []*box {
	return slices.SortedFunc(maps.Values(d.boxes), func(a, b *box) int { return b.Created.Compare(a.Created) })
}
