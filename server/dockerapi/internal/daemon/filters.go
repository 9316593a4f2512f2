package daemon

import (
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/filters"
	"github.com/docker/go-connections/nat"
)

// A filter turns one value of a key into a test.
type filter[T any] func(value string) (func(T) bool, error)

// compile returns the test that args describe. All keys must match, each with one of its values; but all labels must.
func compile[T any](args filters.Args, labels func(T) map[string]string, known map[string]filter[T]) (func(T) bool, error) {
	var keys [][]func(T) bool
	for _, key := range args.Keys() {
		parse := known[key]
		if parse == nil && key != "label" {
			return nil, invalid("invalid filter '%s'; the filters are label, %s", key, strings.Join(slices.Sorted(maps.Keys(known)), ", "))
		}
		var alternatives []func(T) bool
		for _, value := range args.Get(key) {
			if key == "label" {
				name, want, exact := strings.Cut(value, "=")
				keys = append(keys, []func(T) bool{func(v T) bool { got, ok := labels(v)[name]; return ok && (!exact || got == want) }})
				continue
			}
			test, err := parse(value)
			if err != nil {
				return nil, err
			}
			alternatives = append(alternatives, test)
		}
		if len(alternatives) > 0 {
			keys = append(keys, alternatives)
		}
	}
	return func(v T) bool {
		for _, alternatives := range keys {
			if !slices.ContainsFunc(alternatives, func(test func(T) bool) bool { return test(v) }) {
				return false
			}
		}
		return true
	}, nil
}

// where is the filter that takes any value.
func where[T any](test func(v T, value string) bool) filter[T] {
	return func(value string) (func(T) bool, error) { return func(v T) bool { return test(v, value) }, nil }
}

// among is the filter that takes only certain values.
func among[T any](key string, field func(T) string, values ...string) filter[T] {
	return func(value string) (func(T) bool, error) {
		if !slices.Contains(values, value) {
			return nil, invalid("invalid filter '%s=%s'; use one of: %s", key, value, strings.Join(values, ", "))
		}
		return func(v T) bool { return field(v) == value }, nil
	}
}

// flag is the filter that takes true or false.
func flag[T any](key string, field func(T) bool) filter[T] {
	return func(value string) (func(T) bool, error) {
		want, err := strconv.ParseBool(value)
		if err != nil {
			return nil, invalid("invalid filter '%s=%s'; use true or false", key, value)
		}
		return func(v T) bool { return field(v) == want }, nil
	}
}

// pattern is the filter that takes a regular expression. As in Docker, what is not one matches nothing.
func pattern[T any](fields ...func(T) string) filter[T] {
	return func(value string) (func(T) bool, error) {
		re, _ := regexp.Compile(value)
		return func(v T) bool {
			return re != nil && slices.ContainsFunc(fields, func(field func(T) string) bool { return re.MatchString(field(v)) })
		}, nil
	}
}

// containerFilter is called, as is its result, with mu held.
func (d *Daemon) containerFilter(args filters.Args) (func(*box) bool, error) {
	relative := func(order int) filter[*box] {
		return func(ref string) (func(*box) bool, error) {
			other, err := d.lookup(ref)
			return func(c *box) bool { return c.Created.Compare(other.Created) == order }, err
		}
	}
	return compile(args, func(c *box) map[string]string { return c.Config.Labels }, map[string]filter[*box]{
		"id":   where(func(c *box, prefix string) bool { return strings.HasPrefix(c.ID, prefix) }),
		"name": pattern(func(c *box) string { return c.Name }, func(c *box) string { return "/" + c.Name }),
		"status": among("status", (*box).state, container.StateCreated, container.StateRunning, container.StatePaused,
			container.StateRestarting, container.StateRemoving, container.StateExited, container.StateDead),
		"health": among("health", healthOf, container.Starting, container.Healthy, container.Unhealthy, container.NoHealthcheck),
		"before": relative(-1), "since": relative(+1),
		"publish": portFilter(true), "expose": portFilter(false),
		"exited": func(value string) (func(*box) bool, error) {
			code, err := strconv.Atoi(value)
			if err != nil {
				return nil, invalid("invalid filter 'exited=%s'; give an exit status", value)
			}
			return func(c *box) bool { return c.state() == container.StateExited && c.outcome().Code == code }, nil
		},
		"ancestor": func(ref string) (func(*box) bool, error) {
			img, _ := d.lookupImage(ref) // no container is of an unknown image
			return func(c *box) bool { return img != nil && c.ImageID == img.ID }, nil
		},
		"volume": where(func(c *box, value string) bool {
			return slices.ContainsFunc(c.Mounts, func(m mountPoint) bool { return slices.Contains([]string{m.Name, m.Source, m.Destination}, value) })
		}),
		"network": func(ref string) (func(*box) bool, error) {
			name := d.networkName(ref)
			return func(c *box) bool { _, on := c.Networks[name]; return on }, nil
		},
	})
}

// portFilter takes PORT or FIRST-LAST, either with /PROTOCOL.
func portFilter(published bool) filter[*box] {
	return func(value string) (func(*box) bool, error) {
		protocol, numbers := nat.SplitProtoPort(value)
		first, last, err := nat.ParsePortRange(numbers)
		if err != nil {
			return nil, invalid("invalid filter: %q is no port, and no range of them", value)
		}
		within := func(port string) bool { n := uint64(nat.Port(port).Int()); return first <= n && n <= last }
		return func(c *box) bool {
			for port, bindings := range portMap(c) {
				onHost := slices.ContainsFunc(bindings, func(b nat.PortBinding) bool { return within(b.HostPort) })
				if port.Proto() == protocol && (published && onHost || !published && within(port.Port())) {
					return true
				}
			}
			return false
		}, nil
	}
}
