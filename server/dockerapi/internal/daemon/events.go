package daemon

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/distribution/reference"
	"github.com/docker/docker/api/types/events"
	"github.com/docker/docker/api/types/filters"
)

const (
	// keptEvents is how many past events can be asked for, at least.
	keptEvents = 1024
	// maxBacklog is how far a listener may fall behind.
	maxBacklog = 4096
)

type bus struct {
	mu        sync.Mutex
	recent    []events.Message
	listeners map[chan events.Message]func(events.Message) bool
}

// publish takes the attributes' names and values in turn.
func (b *bus) publish(kind events.Type, action events.Action, id string, labels map[string]string, attributes ...string) {
	actor := events.Actor{ID: id, Attributes: map[string]string{}}
	maps.Copy(actor.Attributes, labels)
	for pair := range slices.Chunk(attributes, 2) {
		actor.Attributes[pair[0]] = pair[1]
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	now := time.Now()
	m := events.Message{Type: kind, Action: action, Actor: actor, Scope: "local", Time: now.Unix(), TimeNano: now.UnixNano()}
	if kind == events.ContainerEventType || kind == events.ImageEventType {
		m.ID, m.Status, m.From = id, string(action), actor.Attributes["image"] //nolint:staticcheck // API 1.44 has them
	}
	if b.recent = append(b.recent, m); len(b.recent) > 2*keptEvents {
		b.recent = slices.Clone(b.recent[keptEvents:])
	}
	for listener, wants := range b.listeners {
		if !wants(m) {
			continue
		}
		select {
		case listener <- m:
		default:
			close(listener)
			delete(b.listeners, listener)
		}
	}
}

// emit publishes a container's event. The caller holds mu.
func (d *Daemon) emit(c *box, action events.Action, attributes ...string) {
	d.events.publish(events.ContainerEventType, action, c.ID, c.Config.Labels, append(attributes, "name", c.Name, "image", c.Config.Image)...)
}

func eventFilter(args filters.Args) (func(events.Message) bool, error) {
	actor := func(kind events.Type) filter[events.Message] {
		return where(func(m events.Message, ref string) bool {
			return m.Type == kind && (strings.HasPrefix(m.Actor.ID, ref) || m.Actor.Attributes["name"] == strings.TrimPrefix(ref, "/"))
		})
	}
	return compile(args, func(m events.Message) map[string]string { return m.Actor.Attributes }, map[string]filter[events.Message]{
		"type":  where(func(m events.Message, value string) bool { return string(m.Type) == value }),
		"scope": where(func(m events.Message, value string) bool { return m.Scope == value }),
		"event": where(func(m events.Message, value string) bool {
			return string(m.Action) == value || strings.HasPrefix(string(m.Action), value+":")
		}),
		"container": actor(events.ContainerEventType), "network": actor(events.NetworkEventType), "volume": actor(events.VolumeEventType),
		"image": where(func(m events.Message, ref string) bool {
			name := m.Actor.Attributes["image"]
			if m.Type == events.ImageEventType {
				name = m.Actor.Attributes["name"]
			}
			named, err := reference.ParseNormalizedNamed(name)
			return name == ref || m.Actor.ID == ref || err == nil && reference.FamiliarName(named) == ref
		}),
	})
}

// Events calls listening once no event can be missed, and then send with each. since and until may be zero.
func (d *Daemon) Events(ctx context.Context, args filters.Args, since, until time.Time, listening func(), send func(events.Message) error) error {
	matches, err := eventFilter(args)
	if err != nil {
		return err
	}
	var over <-chan time.Time
	if !until.IsZero() {
		if over = time.After(time.Until(until)); since.After(until) {
			return invalid("`since` time (%s) cannot be after `until` time (%s)", since, until)
		}
	}
	wants := func(m events.Message) bool {
		at := time.Unix(0, m.TimeNano)
		return !at.Before(since) && (until.IsZero() || !at.After(until)) && matches(m)
	}
	listener := d.events.listen(wants, !since.IsZero() || !until.IsZero())
	defer d.events.leave(listener)
	for listening(); err == nil; {
		select {
		case m, open := <-listener:
			if !open {
				return errors.New("a listener fell too far behind the events")
			}
			err = send(m)
		case <-over:
			for len(listener) > 0 && err == nil {
				err = send(<-listener)
			}
			return err
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return err
}

func (b *bus) listen(wants func(events.Message) bool, withPast bool) chan events.Message {
	b.mu.Lock()
	defer b.mu.Unlock()
	listener := make(chan events.Message, maxBacklog)
	for _, m := range b.recent {
		if withPast && wants(m) {
			listener <- m
		}
	}
	if b.listeners == nil {
		b.listeners = map[chan events.Message]func(events.Message) bool{}
	}
	b.listeners[listener] = wants
	return listener
}

func (b *bus) leave(listener chan events.Message) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.listeners, listener)
}
