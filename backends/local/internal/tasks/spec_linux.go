package tasks

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/docker/go-units"
	"github.com/moby/sys/capability"
	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/backends/local/internal/bridge"
	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/internal/guest"
	"github.com/belay-run/belay/internal/lifecycle"
	"github.com/belay-run/belay/internal/usernet"
	"github.com/belay-run/belay/state/snapshot"
)

func resourcesOf(spec *lifecycle.Spec) (*specs.LinuxResources, []string) {
	// A limit below zero is none.
	return host.OwnControllers().Resources(&snapshot.Settings{CPUs: spec.Resources.CPUs, MemoryBytes: spec.Resources.MemoryBytes, Pids: cmp.Or(spec.Resources.Pids, -1)})
}

// Create implements lifecycle.Tasks.
func (r *Runtime) Create(ctx context.Context, spec *lifecycle.Spec) (warnings []string, err error) {
	_, warnings = resourcesOf(spec)
	if ids, user := host.IDs(), spec.Process.User; ids.Single() && !slices.Contains([]string{"", "0", "0:0", "root"}, user) {
		warnings = append(warnings, fmt.Sprintf("the container runs as root and not as %s, since %s", user, ids.Shortage()))
	}
	if err := bridge.CheckWayOut(); err != nil && slices.ContainsFunc(spec.Endpoints, func(e lifecycle.Endpoint) bool { return e.Gateway.IsValid() }) {
		warnings = append(warnings, err.Error())
	}
	if lacking := slices.DeleteFunc(slices.Clone(spec.Security.Capabilities), canGrant); len(lacking) > 0 {
		warnings = append(warnings, "belay itself lacks "+strings.Join(lacking, ", ")+", so the container does too")
	}
	return warnings, r.seed(ctx, &spec.Rootfs)
}

// launchCapabilities is what a process has until belay-init has confined it.
func launchCapabilities(security *lifecycle.Security) []string {
	all := slices.Compact(slices.Sorted(slices.Values(slices.Concat(security.Capabilities, guest.LaunchCapabilities))))
	return slices.DeleteFunc(all, func(name string) bool { return !canGrant(name) })
}

func capabilityName(c capability.Cap) string { return "CAP_" + strings.ToUpper(c.String()) }

func canGrant(name string) bool {
	return slices.ContainsFunc(capability.ListKnown(), func(c capability.Cap) bool {
		if capabilityName(c) != name {
			return false
		}
		held, _ := capability.GetBound(c) // an error if this kernel has no such thing
		return held
	})
}

// ociSpec describes a task to libcontainer. Its network namespace, if it has one of its own, exists already.
func (r *Runtime) ociSpec(t *task) (*specs.Spec, error) {
	spec, etcDir := t.spec, t.slot.dir
	if other := spec.ShareNetwork; other != "" && other != lifecycle.Host {
		etcDir = r.slot(other).dir
	}
	mounts := []specs.Mount{host.ReadOnly(r.initPath, guest.LaunchPath)}
	for _, m := range allMounts(&spec.Rootfs, etcDir) {
		mount := specs.Mount{Type: "bind", Source: m.Source, Destination: m.Target, Options: []string{"rbind", "rprivate"}}
		if m.Source == "" {
			mount.Type, mount.Source, mount.Options = "tmpfs", "tmpfs", append([]string{"noexec", "nosuid", "nodev"}, m.Options...)
		}
		if m.ReadOnly {
			mount.Options = append(mount.Options, "rro")
		}
		mounts = append(mounts, mount)
	}
	resources, _ := resourcesOf(spec)
	oci := host.Spec(filepath.Join(t.slot.dir, host.MergedDir), resources, mounts)
	oci.Root.Readonly, oci.Hostname, oci.Domainname = spec.ReadOnly, spec.Hostname, spec.Domainname
	oci.Process = host.Process(launchCapabilities(&spec.Security))
	oci.Process.NoNewPrivileges = false
	if spec.Security.NoMasks {
		oci.Linux.MaskedPaths, oci.Linux.ReadonlyPaths = nil, nil
	}
	if spec.ShareUTS != "" {
		oci.Hostname, oci.Domainname = "", ""
	}
	if spec.ShareNetwork != "" {
		clear(oci.Linux.Sysctl)
	}
	maps.Copy(oci.Linux.Sysctl, spec.Sysctls)
	for i, m := range oci.Mounts {
		switch {
		case m.Destination == "/dev/shm" && m.Type == "tmpfs" && spec.ShmBytes > 0:
			oci.Mounts[i].Options = append(oci.Mounts[i].Options, fmt.Sprint("size=", spec.ShmBytes))
		case m.Type == "sysfs" && spec.ShareNetwork == lifecycle.Host:
			oci.Mounts[i] = host.ReadOnly("/sys", "/sys") // only root of a network namespace may mount its sysfs
		}
	}

	oci.Linux.Namespaces = []specs.LinuxNamespace{{Type: specs.MountNamespace}, {Type: specs.CgroupNamespace}}
	for _, n := range []struct {
		kind        specs.LinuxNamespaceType
		file, share string
	}{{specs.PIDNamespace, "pid", spec.SharePID}, {specs.IPCNamespace, "ipc", spec.ShareIPC}, {specs.UTSNamespace, "uts", spec.ShareUTS}, {specs.NetworkNamespace, "net", spec.ShareNetwork}} {
		namespace := specs.LinuxNamespace{Type: n.kind}
		switch {
		case n.share == lifecycle.Host:
			continue
		case n.share != "":
			other, err := r.task(n.share)
			if err != nil {
				return nil, fmt.Errorf("cannot join the %s namespace of container %s: %w", n.kind, n.share, err)
			}
			namespace.Path = fmt.Sprintf("/proc/%d/ns/%s", other.pid, n.file)
		case n.kind == specs.NetworkNamespace:
			namespace.Path = t.network.Path()
		}
		oci.Linux.Namespaces = append(oci.Linux.Namespaces, namespace)
	}
	return oci, nil
}

func rlimitsOf(spec *lifecycle.Spec) ([]configs.Rlimit, error) {
	limits := host.ForkBombGuard(max(4*sandbox.DefaultPids, spec.Resources.Pids))
	for _, u := range spec.Ulimits {
		limit, err := (&units.Ulimit{Name: u.Name, Soft: u.Soft, Hard: u.Hard}).GetRlimit()
		if err != nil {
			return nil, err
		}
		limits = append(limits, configs.Rlimit{Type: limit.Type, Soft: limit.Soft, Hard: limit.Hard})
	}
	return limits, nil
}

// writeEtc writes the container's files in place, so that its mounts of them follow.
func (t *task) writeEtc(endpoints []lifecycle.Endpoint) error {
	spec := t.spec
	_, search := usernet.HostResolver()
	hosts, resolver := []byte("127.0.0.1\tlocalhost\n::1\tlocalhost ip6-localhost ip6-loopback\n"), []byte("nameserver "+bridge.Nameserver+"\n"+search+"options ndots:0\n")
	if spec.ShareNetwork == lifecycle.Host {
		hosts, _ = os.ReadFile("/etc/hosts") // what the machine lacks, the container lacks
		resolver, _ = os.ReadFile("/etc/resolv.conf")
	}
	for _, line := range spec.Hosts {
		hosts = fmt.Appendln(hosts, line)
	}
	for _, e := range endpoints {
		hosts = fmt.Appendf(hosts, "%s\t%s\n", e.Address.Addr(), strings.TrimSpace(strings.TrimSuffix(spec.Hostname+"."+spec.Domainname+" ", spec.Hostname+". ")+spec.Hostname))
	}
	for _, line := range spec.Resolver {
		resolver = fmt.Appendln(resolver, line)
	}
	write := func(name string, text []byte) error {
		return os.WriteFile(filepath.Join(t.slot.dir, name), text, 0o644)
	}
	if err := write("hostname", []byte(spec.Hostname+"\n")); err != nil {
		return err
	}
	if err := write("hosts", hosts); err != nil {
		return err
	}
	return write("resolv.conf", resolver)
}
