package daemon

import (
	"cmp"
	"maps"
	"math"
	"net/netip"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/go-connections/nat"
	"github.com/docker/go-units"

	belay "github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/lifecycle"
)

const defaultPath = "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

// processOf describes a process with the container's own settings.
func processOf(c *box, argv []string, terminal bool) lifecycle.Process {
	env := []string{defaultPath, "HOSTNAME=" + c.Config.Hostname}
	if terminal {
		env = append(env, "TERM=xterm")
	}
	return lifecycle.Process{
		Argv: argv, Env: setEnv(env, c.Config.Env...), User: c.Config.User, Groups: c.Host.GroupAdd, Workdir: path.Join("/", c.Config.WorkingDir), Terminal: terminal,
	}
}

func terminalSize(rowsAndColumns [2]uint) belay.TerminalSize {
	return belay.TerminalSize{Rows: uint16(min(rowsAndColumns[0], math.MaxUint16)), Columns: uint16(min(rowsAndColumns[1], math.MaxUint16))}
}

// specOf has all that does not depend on other containers or on networks. The caller holds mu.
func (d *Daemon) specOf(c *box) (spec *lifecycle.Spec, err error) {
	h := c.Host
	spec = &lifecycle.Spec{
		Rootfs: d.rootfsOf(c), Process: processOf(c, argv(c.Config), c.Config.Tty),
		Init: h.Init != nil && *h.Init, CloseStdin: c.Config.StdinOnce && !c.Config.Tty, Awaited: c.readers > 0,
		Hostname: c.Config.Hostname, Domainname: c.Config.Domainname, ShmBytes: h.ShmSize, Sysctls: h.Sysctls,
		Resources: belay.Resources{MemoryBytes: h.Memory, CPUs: float64(h.NanoCPUs) / 1e9},
	}
	spec.Process.Stdin, spec.Process.Size = c.Config.OpenStdin, terminalSize(h.ConsoleSize)
	if h.CPUQuota > 0 {
		spec.Resources.CPUs = float64(h.CPUQuota) / float64(cmp.Or(h.CPUPeriod, 100_000))
	}
	if h.PidsLimit != nil {
		spec.Resources.Pids = max(*h.PidsLimit, 0)
	}
	for _, u := range h.Ulimits {
		if _, err := cmp.Or(u, new(container.Ulimit)).GetRlimit(); err != nil {
			return nil, invalid("each of Ulimits needs the name of a ulimit, such as nofile")
		}
		spec.Ulimits = append(spec.Ulimits, lifecycle.Ulimit{Name: u.Name, Soft: u.Soft, Hard: u.Hard})
	}
	for _, text := range h.DNS {
		server, err := netip.ParseAddr(text)
		if err != nil {
			return nil, invalid("Dns: %q is not an IP address", text)
		}
		spec.Nameservers = append(spec.Nameservers, server)
	}
	if len(h.DNSSearch) > 0 {
		spec.Resolver = append(spec.Resolver, "search "+strings.Join(h.DNSSearch, " "))
	}
	if len(h.DNSOptions) > 0 {
		spec.Resolver = append(spec.Resolver, "options "+strings.Join(h.DNSOptions, " "))
	}
	if spec.MaxOutputBytes, err = maxOutput(h.LogConfig.Config); err != nil {
		return nil, err
	}
	if spec.Ports, err = portsOf(c); err != nil {
		return nil, err
	}
	spec.Security, err = securityOf(h)
	return spec, err
}

func maxOutput(options map[string]string) (int64, error) {
	if options["max-size"] == "" || options["max-size"] == "-1" {
		return 0, nil
	}
	size, err := units.RAMInBytes(options["max-size"])
	files, failed := strconv.ParseInt(cmp.Or(options["max-file"], "1"), 10, 16)
	if err != nil || failed != nil || size <= 0 || files <= 0 {
		return 0, invalid("in LogConfig, max-size is a size such as 10m, and max-file a positive number")
	}
	return min(size, 1<<40) * files, nil
}

func portsOf(c *box) (ports []lifecycle.Port, err error) {
	bindings := nat.PortMap{}
	if c.Host.PublishAllPorts {
		for port := range c.Config.ExposedPorts {
			bindings[port] = []nat.PortBinding{{}}
		}
	}
	maps.Copy(bindings, c.Host.PortBindings)
	for _, port := range slices.Sorted(maps.Keys(bindings)) {
		number, err := nat.ParsePort(port.Port())
		if err != nil || number == 0 || port.Proto() != "tcp" && port.Proto() != "udp" {
			return nil, invalid("invalid port specification: %q; write one such as 80/tcp or 53/udp", port)
		}
		for _, binding := range bindings[port] {
			first, last, err := nat.ParsePortRangeToInt(binding.HostPort)
			host, failed := netip.ParseAddr(cmp.Or(binding.HostIP, "0.0.0.0"))
			if err != nil || failed != nil {
				return nil, invalid("invalid port specification: %q on %q is no port of the host", binding.HostPort, binding.HostIP)
			}
			ports = append(ports, lifecycle.Port{Protocol: port.Proto(), Number: uint16(number), HostIP: host.String(), HostPort: uint16(first), HostPortEnd: uint16(last)})
		}
	}
	return ports, nil
}

// plan is specOf with the rest, for which it leases addresses. The caller holds mu.
func (d *Daemon) plan(c *box) (*lifecycle.Spec, error) {
	spec, err := d.specOf(c)
	if err != nil {
		return nil, err
	}
	for to, mode := range map[*string]string{
		&spec.SharePID: string(c.Host.PidMode), &spec.ShareIPC: string(c.Host.IpcMode), &spec.ShareUTS: string(c.Host.UTSMode), &spec.ShareNetwork: string(c.Host.NetworkMode),
	} {
		if ref, shared := strings.CutPrefix(mode, "container:"); shared {
			other, err := d.lookup(ref)
			if err != nil {
				return nil, err
			} else if !other.status.Running {
				return nil, conflict("cannot join a namespace of the container %s, which is not running", other.ID)
			}
			*to = other.ID
		} else if mode == lifecycle.Host {
			*to = lifecycle.Host
		}
	}
	if err := d.leaseAll(c); err != nil {
		return nil, err
	}
	spec.Endpoints = d.endpointsOf(c)
	if !slices.ContainsFunc(spec.Endpoints, func(e lifecycle.Endpoint) bool { return e.Gateway.IsValid() }) {
		spec.Ports = nil
	}
	spec.Hosts, err = d.hostsOf(c)
	return spec, err
}
