package daemon

import (
	"cmp"
	"encoding/json"
	"maps"
	"net/netip"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/network"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/moby/sys/signal"
)

func argv(c *container.Config) []string { return slices.Concat(c.Entrypoint, c.Cmd) }

func defaultHostname(c *box) string {
	if name, err := os.Hostname(); err == nil && (c.Host.NetworkMode.IsHost() || c.Host.UTSMode.IsHost()) {
		return name
	}
	return short(c.ID)
}

// convert copies between types that describe the same JSON.
func convert[From, To any](from *From, to *To) error {
	data, err := json.Marshal(from)
	if err != nil {
		return err
	}
	return json.Unmarshal(data, to)
}

// inherit fills in c from an image.
func inherit(c *container.Config, image *v1.Config) error {
	var base container.Config
	if err := convert(image, &base); err != nil {
		return err
	}
	merge(c, &base)
	return nil
}

// merge lays c over base. With an entrypoint of its own, c does not get the command that was meant for base's.
func merge(c, base *container.Config) {
	c.User, c.WorkingDir, c.StopSignal = cmp.Or(c.User, base.User), cmp.Or(c.WorkingDir, base.WorkingDir), cmp.Or(c.StopSignal, base.StopSignal)
	c.Labels, c.ExposedPorts, c.Volumes = overlaid(base.Labels, c.Labels), overlaid(base.ExposedPorts, c.ExposedPorts), overlaid(base.Volumes, c.Volumes)
	if c.Labels == nil {
		c.Labels = map[string]string{}
	}
	for _, kv := range base.Env {
		if !slices.ContainsFunc(c.Env, sameVariable(kv)) {
			c.Env = append(c.Env, kv)
		}
	}
	switch {
	case len(c.Entrypoint) == 1 && c.Entrypoint[0] == "":
		c.Entrypoint = []string{}
	case len(c.Entrypoint) == 0:
		if len(c.Cmd) == 0 {
			c.Cmd = base.Cmd
		}
		if c.Entrypoint == nil {
			c.Entrypoint = base.Entrypoint
		}
	}
	if own, theirs := c.Healthcheck, base.Healthcheck; own == nil {
		c.Healthcheck = theirs
	} else if theirs != nil {
		if len(own.Test) == 0 {
			own.Test = theirs.Test
		}
		own.Interval, own.Timeout, own.Retries = cmp.Or(own.Interval, theirs.Interval), cmp.Or(own.Timeout, theirs.Timeout), cmp.Or(own.Retries, theirs.Retries)
		own.StartPeriod, own.StartInterval = cmp.Or(own.StartPeriod, theirs.StartPeriod), cmp.Or(own.StartInterval, theirs.StartInterval)
	}
}

func overlaid[M ~map[K]V, K comparable, V any](below, above M) M {
	if len(below) == 0 {
		return above
	}
	both := maps.Clone(below)
	maps.Copy(both, above)
	return both
}

func sameVariable(kv string) func(string) bool {
	name, _, _ := strings.Cut(kv, "=")
	return func(other string) bool { return other == name || strings.HasPrefix(other, name+"=") }
}

// setEnv applies changes in order. One that is only a name unsets it.
func setEnv(env []string, changes ...string) []string {
	env = slices.Clone(env)
	for _, kv := range changes {
		if env = slices.DeleteFunc(env, sameVariable(kv)); strings.Contains(kv, "=") {
			env = append(env, kv)
		}
	}
	return env
}

func checkEnv(env []string) error {
	for _, kv := range env {
		if kv == "" || kv[0] == '=' || strings.ContainsRune(kv, 0) {
			return invalid("invalid environment variable: it needs a name, and can have no NUL byte")
		}
	}
	return nil
}

func checkWorkdir(dir string) error {
	if dir != "" && !path.IsAbs(dir) {
		return invalid("the working directory '%s' is invalid, it needs to be an absolute path", dir)
	}
	return nil
}

func checkConfig(c *container.Config) error {
	if _, err := signal.ParseSignal(cmp.Or(c.StopSignal, "TERM")); err != nil {
		return invalid("%w", err)
	}
	if len(c.Hostname) > 64 || len(c.Domainname) > 64 || !oneWord(c.Hostname+c.Domainname) {
		return invalid("a Hostname or Domainname is one word of at most 64 bytes")
	}
	if h := c.Healthcheck; h != nil {
		if h.Retries < 0 || slices.ContainsFunc([]time.Duration{h.Interval, h.Timeout, h.StartPeriod, h.StartInterval}, func(d time.Duration) bool { return d != 0 && d < container.MinimumDuration }) {
			return invalid("in a Healthcheck, Retries cannot be negative, and times are in nanoseconds and cannot be less than %s", container.MinimumDuration)
		}
	}
	if err := checkEnv(c.Env); err != nil {
		return err
	}
	return checkWorkdir(c.WorkingDir)
}

// oneWord reports whether text can go in a file of /etc and stay a single field.
func oneWord(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r == '#' })
}

const minMemory = 6 << 20

// checkHost also fills in defaults. What becomes part of a lifecycle.Spec is checked as it does.
func checkHost(c *container.Config, h *container.HostConfig) error {
	h.NetworkMode, h.LogConfig.Type = cmp.Or(h.NetworkMode, network.NetworkBridge), cmp.Or(h.LogConfig.Type, "json-file")
	h.RestartPolicy.Name, h.ShmSize = cmp.Or(h.RestartPolicy.Name, container.RestartPolicyDisabled), cmp.Or(h.ShmSize, 64<<20)
	if err := container.ValidateRestartPolicy(h.RestartPolicy); err != nil {
		return invalid("%w", err)
	}
	switch {
	case h.AutoRemove && !h.RestartPolicy.IsNone():
		return invalid("can't create 'AutoRemove' container with restart policy")
	case h.Memory != 0 && h.Memory < minMemory:
		return invalid("Minimum memory limit allowed is 6MB")
	case h.NanoCPUs < 0 || h.ShmSize < 0:
		return invalid("NanoCpus and ShmSize cannot be less than 0")
	case h.NanoCPUs > 0 && (h.CPUQuota > 0 || h.CPUPeriod > 0):
		return invalid("Conflicting options: Nano CPUs and a CPU quota or period cannot both be set")
	case !h.PidMode.Valid() || !h.IpcMode.Valid() || !h.UTSMode.Valid():
		return invalid("invalid PidMode, IpcMode or UTSMode: %q, %q, %q", h.PidMode, h.IpcMode, h.UTSMode)
	case h.NetworkMode.IsContainer() && (len(h.PortBindings) > 0 || h.PublishAllPorts || len(h.DNS) > 0 || len(h.ExtraHosts) > 0 || c.Hostname != ""):
		return invalid("conflicting options: a container on another's network can have no hostname, ports, DNS or hosts of its own")
	case !oneWord(strings.Join(slices.Concat(h.DNSSearch, h.DNSOptions, h.ExtraHosts, h.Links), "")):
		return invalid("each of DnsSearch, DnsOptions, ExtraHosts and Links must be one word")
	}
	for _, entry := range h.ExtraHosts {
		name, address, _ := strings.Cut(entry, ":")
		if _, err := netip.ParseAddr(strings.Trim(address, "[]")); name == "" || err != nil && address != hostGateway {
			return invalid("invalid extra host %q; write name:address", entry)
		}
	}
	return nil
}
