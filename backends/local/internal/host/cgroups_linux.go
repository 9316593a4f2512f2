package host

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/opencontainers/cgroups"
	"github.com/opencontainers/cgroups/manager"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/state/snapshot"
)

// cgroupsFile, in a sandbox's directory, maps each controller to the sandbox's cgroup.
const cgroupsFile = "cgroups.json"

// cgroupName is relative, so that a sandbox stays within the limits set on belay itself.
func cgroupName(id string) string { return "belay-" + id }

// Controllers is what the cgroups that this process can make are good for.
type Controllers struct{ Freezer, Pids, Memory, CPU bool }

// LimitsAll reports whether every limit can be set.
func (c Controllers) LimitsAll() bool { return c.Pids && c.Memory && c.CPU }

const howToDelegate = "start belay under systemd-run --user --scope, or as root"

// OwnControllers finds out without making a cgroup.
var OwnControllers = sync.OnceValue(func() Controllers {
	groups, err := manager.New(&cgroups.Cgroup{Name: cgroupName("any"), Resources: &cgroups.Resources{}})
	if err != nil {
		return Controllers{}
	}
	can := func(name string) bool {
		parent := filepath.Dir(groups.Path(name))
		if !filepath.IsAbs(parent) || unix.Access(parent, unix.W_OK) != nil {
			return false
		}
		if !cgroups.IsCgroup2UnifiedMode() || name == "freezer" {
			return true
		}
		offered, _ := os.ReadFile(filepath.Join(parent, "cgroup.controllers"))
		return slices.Contains(strings.Fields(string(offered)), name)
	}
	return Controllers{can("freezer"), can("pids"), can("memory"), can("cpu")}
})

// Resources returns the limits that can be set, and a warning for each that was asked for and cannot.
func (c Controllers) Resources(s *snapshot.Settings) (r *specs.LinuxResources, unenforced []string) {
	// libcontainer then allows /dev/null and its like.
	r = &specs.LinuxResources{Devices: []specs.LinuxDeviceCgroup{{Allow: false, Access: "rwm"}}}
	missing := func(limit, controller string) {
		unenforced = append(unenforced, fmt.Sprintf("the limit on %s is not enforced, since this user has no %s cgroup; %s", limit, controller, howToDelegate))
	}
	if c.Pids {
		r.Pids = &specs.LinuxPids{Limit: &s.Pids}
	} else if s.Pids != sandbox.DefaultPids && s.Pids > 0 {
		missing("processes", "pids")
	}
	if s.MemoryBytes > 0 && c.Memory {
		if r.Memory = (&specs.LinuxMemory{Limit: &s.MemoryBytes}); accountsSwap() {
			r.Memory.Swap = &s.MemoryBytes
		}
	} else if s.MemoryBytes > 0 {
		missing("memory", "memory")
	}
	if s.CPUs > 0 && c.CPU {
		r.CPU = &specs.LinuxCPU{Period: new(uint64(sandbox.CPUPeriod)), Quota: new(int64(s.CPUs * sandbox.CPUPeriod))}
	} else if s.CPUs > 0 {
		missing("CPUs", "cpu")
	}
	return r, unenforced
}

// accountsSwap is false on cgroup v1 without swap accounting, where setting a limit on swap would fail.
func accountsSwap() bool {
	const v1 = "/sys/fs/cgroup/memory/memory."
	return unix.Access(v1+"limit_in_bytes", unix.F_OK) != nil || unix.Access(v1+"memsw.limit_in_bytes", unix.F_OK) == nil
}

// noteCgroups is called before the cgroups exist, so that a sweep can always find them.
func noteCgroups(dir string, groups cgroups.Manager) error {
	paths, err := json.Marshal(groups.GetPaths())
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, cgroupsFile), paths, 0o600)
}

// freeze returns thaw even with an error.
func freeze(groups cgroups.Manager) (thaw func() error, err error) {
	err = sandbox.PersistFreezing(func() error { return groups.Freeze(cgroups.Frozen) })
	return func() error { return groups.Freeze(cgroups.Thawed) }, err
}

// RemoveCgroups ends and removes the cgroups of the sandbox in dir.
func RemoveCgroups(dir, id string) error {
	var paths map[string]string
	// Without a whole file, no cgroup was made, or the machine has restarted since.
	if data, _ := os.ReadFile(filepath.Join(dir, cgroupsFile)); json.Unmarshal(data, &paths) != nil {
		return nil //nolint:nilerr // as above
	}
	for _, p := range paths {
		if filepath.Base(p) != cgroupName(id) {
			return fmt.Errorf("%s is not its cgroup", p)
		}
	}
	groups, err := manager.NewWithPaths(&cgroups.Cgroup{Resources: &cgroups.Resources{}}, paths)
	if err != nil {
		return err
	}
	// Freezing keeps the numbers from passing to other processes before they are signalled.
	if thaw, err := freeze(groups); err == nil {
		pids, _ := groups.GetAllPids() // if any is missed, Destroy fails below
		for _, pid := range pids {
			_ = unix.Kill(pid, unix.SIGKILL)
		}
		_ = thaw()
	}
	return groups.Destroy()
}
