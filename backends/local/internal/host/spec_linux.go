package host

import (
	"fmt"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/belay-run/belay/backends/internal/sandbox"
)

// Process describes one that has capabilities, and can gain none.
func Process(caps []string) *specs.Process {
	return &specs.Process{
		Cwd: "/", NoNewPrivileges: true,
		Capabilities: &specs.LinuxCapabilities{Bounding: caps, Effective: caps, Permitted: caps},
	}
}

// ReadOnly describes a bind mount through which nothing can be changed.
func ReadOnly(from, at string) specs.Mount {
	return specs.Mount{Type: "bind", Source: from, Destination: at, Options: []string{"rbind", "rro", "rnosuid", "rnodev"}}
}

// Spec describes a confined container whose files are mounted at root, with more mounts on top.
func Spec(root string, resources *specs.LinuxResources, more []specs.Mount) *specs.Spec {
	mount := func(kind, at string, options ...string) specs.Mount {
		return specs.Mount{Type: kind, Source: kind, Destination: at, Options: append(options, "nosuid")}
	}
	mounts := []specs.Mount{
		mount("proc", "/proc", "noexec", "nodev"),
		mount("tmpfs", "/dev", "mode=755", "size=64m"),
		mount("devpts", "/dev/pts", "noexec", "newinstance", "ptmxmode=0666", "mode=0620"),
		mount("tmpfs", "/dev/shm", "nodev", "mode=1777", "size=64m"),
		mount("mqueue", "/dev/mqueue", "noexec", "nodev"),
		mount("sysfs", "/sys", "noexec", "nodev", "ro"),
	}
	if OwnControllers() != (Controllers{}) {
		// Runtimes size their heaps and thread pools from this.
		mounts = append(mounts, mount("cgroup", "/sys/fs/cgroup", "noexec", "nodev", "ro"))
	}
	return &specs.Spec{
		Version: specs.Version, Root: &specs.Root{Path: root}, Hostname: sandbox.Hostname,
		Process: Process(sandbox.Capabilities), Mounts: append(mounts, more...),
		Linux: &specs.Linux{
			Resources: resources,
			Namespaces: []specs.LinuxNamespace{
				{Type: specs.PIDNamespace}, {Type: specs.MountNamespace}, {Type: specs.NetworkNamespace},
				{Type: specs.IPCNamespace}, {Type: specs.UTSNamespace}, {Type: specs.CgroupNamespace},
			},
			// As under Docker, any user may bind a low port and send a ping.
			Sysctl: map[string]string{
				"net.ipv4.ip_unprivileged_port_start": "0",
				"net.ipv4.ping_group_range":           fmt.Sprint("0 ", IDs().lastGroup()),
			},
			MaskedPaths: []string{
				"/proc/acpi", "/proc/asound", "/proc/interrupts", "/proc/kcore", "/proc/keys", "/proc/latency_stats", "/proc/sched_debug",
				"/proc/scsi", "/proc/timer_list", "/proc/timer_stats", "/sys/firmware", "/sys/devices/virtual/powercap",
			},
			ReadonlyPaths: []string{"/proc/bus", "/proc/fs", "/proc/irq", "/proc/sys", "/proc/sysrq-trigger"},
		},
	}
}
