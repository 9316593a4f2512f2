package local

import (
	"runtime"
	"slices"
	"sync"

	bpfseccomp "github.com/elastic/go-seccomp-bpf"
	"github.com/elastic/go-seccomp-bpf/arch"
	"github.com/moby/profiles/seccomp"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/guest"
)

func confinedProcess() *specs.Process {
	caps := sandbox.Capabilities
	return &specs.Process{
		Cwd: "/", NoNewPrivileges: true,
		Capabilities: &specs.LinuxCapabilities{Bounding: caps, Effective: caps, Permitted: caps},
	}
}

// ociSpec describes a sandbox whose files are mounted at root.
func ociSpec(root, initPath string, binds []string, resources *specs.LinuxResources) *specs.Spec {
	mount := func(kind, at string, options ...string) specs.Mount {
		return specs.Mount{Type: kind, Source: kind, Destination: at, Options: append(options, "nosuid")}
	}
	readOnly := func(from, at string) specs.Mount {
		return specs.Mount{Type: "bind", Source: from, Destination: at, Options: []string{"rbind", "rro", "rnosuid", "rnodev"}}
	}
	mounts := []specs.Mount{
		mount("proc", "/proc", "noexec", "nodev"),
		mount("tmpfs", "/dev", "mode=755", "size=64m"),
		mount("devpts", "/dev/pts", "noexec", "newinstance", "ptmxmode=0666", "mode=0620"),
		mount("tmpfs", "/dev/shm", "nodev", "mode=1777", "size=64m"),
		mount("mqueue", "/dev/mqueue", "noexec", "nodev"),
		mount("sysfs", "/sys", "noexec", "nodev", "ro"),
		mount("tmpfs", container.ScratchDir, "nodev", "mode=777", "size=64m"),
	}
	if ownControllers() != (controllers{}) {
		// Runtimes size their heaps and thread pools from this.
		mounts = append(mounts, mount("cgroup", "/sys/fs/cgroup", "noexec", "nodev", "ro"))
	}
	if initPath != "" {
		mounts = append(mounts, readOnly(initPath, guest.Path))
	}
	for _, p := range binds {
		mounts = append(mounts, readOnly(p, p))
	}
	return &specs.Spec{
		Version: specs.Version, Root: &specs.Root{Path: root}, Hostname: sandbox.Hostname,
		Process: confinedProcess(), Mounts: mounts,
		Linux: &specs.Linux{
			Resources: resources,
			Namespaces: []specs.LinuxNamespace{
				{Type: specs.PIDNamespace}, {Type: specs.MountNamespace}, {Type: specs.NetworkNamespace},
				{Type: specs.IPCNamespace}, {Type: specs.UTSNamespace}, {Type: specs.CgroupNamespace},
			},
			Sysctl: map[string]string{"net.ipv4.ip_unprivileged_port_start": "0"},
			MaskedPaths: []string{
				"/proc/acpi", "/proc/asound", "/proc/interrupts", "/proc/kcore", "/proc/keys", "/proc/latency_stats", "/proc/sched_debug",
				"/proc/scsi", "/proc/timer_list", "/proc/timer_stats", "/sys/firmware", "/sys/devices/virtual/powercap",
			},
			ReadonlyPaths: []string{"/proc/bus", "/proc/fs", "/proc/irq", "/proc/sys", "/proc/sysrq-trigger"},
		},
	}
}

// seccompFilter compiles Docker's default profile for this architecture. What
// it does not allow fails with ENOSYS, which programs know to work around.
var seccompFilter = sync.OnceValues(func() ([]unix.SockFilter, error) {
	profile, err := seccomp.GetDefaultProfile(&specs.Spec{Process: confinedProcess()})
	if err != nil {
		return nil, err
	}
	table, err := arch.GetInfo(runtime.GOARCH)
	if err != nil {
		return nil, err
	}
	allowed := bpfseccomp.SyscallGroup{Action: bpfseccomp.ActionAllow}
	for _, rule := range profile.Syscalls {
		conditions, ok := conditionsOf(rule.Args)
		for _, name := range rule.Names {
			switch _, exists := table.SyscallNames[name]; {
			case !ok || !exists || rule.Action != specs.ActAllow:
			case len(conditions) > 0:
				allowed.NamesWithCondtions = append(allowed.NamesWithCondtions, bpfseccomp.NameWithConditions{Name: name, Conditions: conditions})
			case !slices.Contains(allowed.Names, name):
				allowed.Names = append(allowed.Names, name)
			}
		}
	}
	policy := bpfseccomp.Policy{DefaultAction: bpfseccomp.ActionErrno, Syscalls: []bpfseccomp.SyscallGroup{allowed}}
	program, err := policy.Assemble()
	if err != nil {
		return nil, err
	}
	filter := make([]unix.SockFilter, len(program))
	for i, instruction := range program {
		// The compiler knows no errno but EPERM.
		if instruction == (bpf.RetConstant{Val: unix.SECCOMP_RET_ERRNO | uint32(unix.EPERM)}) {
			instruction = bpf.RetConstant{Val: unix.SECCOMP_RET_ERRNO | uint32(unix.ENOSYS)}
		}
		raw, err := instruction.Assemble()
		if err != nil {
			return nil, err
		}
		filter[i] = unix.SockFilter{Code: raw.Op, Jt: raw.Jt, Jf: raw.Jf, K: raw.K}
	}
	return filter, nil
})

// conditionsOf reports false for a test that it cannot express, whose rule then allows nothing.
func conditionsOf(args []specs.LinuxSeccompArg) (conditions bpfseccomp.ArgumentConditions, ok bool) {
	for _, arg := range args {
		op, known := map[specs.LinuxSeccompOperator]bpfseccomp.Operation{
			specs.OpEqualTo: bpfseccomp.Equal, specs.OpNotEqual: bpfseccomp.NotEqual, specs.OpMaskedEqual: bpfseccomp.BitsNotSet,
			specs.OpLessThan: bpfseccomp.LessThan, specs.OpGreaterThan: bpfseccomp.GreaterThan,
		}[arg.Op]
		if !known || arg.ValueTwo != 0 {
			return nil, false
		}
		conditions = append(conditions, bpfseccomp.Condition{Argument: uint32(arg.Index), Operation: op, Value: arg.Value})
	}
	return conditions, true
}
