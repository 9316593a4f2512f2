package daemon

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/docker/docker/api/types/container"
	"github.com/moby/sys/capability"

	"github.com/belay-run/belay/internal/lifecycle"
)

// defaultCapabilities are Docker's.
var defaultCapabilities = []string{
	"CAP_AUDIT_WRITE", "CAP_CHOWN", "CAP_DAC_OVERRIDE", "CAP_FOWNER", "CAP_FSETID", "CAP_KILL", "CAP_MKNOD",
	"CAP_NET_BIND_SERVICE", "CAP_NET_RAW", "CAP_SETFCAP", "CAP_SETGID", "CAP_SETPCAP", "CAP_SETUID", "CAP_SYS_CHROOT",
}

func allCapabilities() (names []string) {
	for _, c := range capability.ListKnown() {
		names = append(names, "CAP_"+strings.ToUpper(c.String()))
	}
	return names
}

// parseCapabilities takes names in any case, with CAP_ or without, and ALL.
func parseCapabilities(given []string) (names []string, all bool, err error) {
	for _, text := range given {
		switch name := "CAP_" + strings.TrimPrefix(strings.ToUpper(text), "CAP_"); {
		case name == "CAP_ALL":
			all = true
		case !slices.Contains(allCapabilities(), name):
			return nil, false, invalid("unknown capability: %q", text)
		default:
			names = append(names, name)
		}
	}
	return names, all, nil
}

func securityOf(h *container.HostConfig) (s lifecycle.Security, err error) {
	add, addAll, err := parseCapabilities(h.CapAdd)
	if err != nil {
		return s, err
	}
	drop, dropAll, err := parseCapabilities(h.CapDrop)
	if err != nil {
		return s, err
	}
	dropped := func(name string) bool { return slices.Contains(drop, name) }
	switch {
	case h.Privileged:
		s = lifecycle.Security{Capabilities: allCapabilities(), NoSeccomp: true, NoMasks: true}
	case addAll:
		s.Capabilities = slices.DeleteFunc(allCapabilities(), dropped)
	case dropAll:
		s.Capabilities = add
	default:
		s.Capabilities = append(slices.DeleteFunc(slices.Clone(defaultCapabilities), dropped), add...)
	}
	// This is how clients say systempaths=unconfined.
	s.NoMasks = s.NoMasks || h.MaskedPaths != nil && len(h.MaskedPaths)+len(h.ReadonlyPaths) == 0
	for _, option := range h.SecurityOpt {
		switch key, value := splitOption(option); key {
		case "no-new-privileges":
			if s.NoNewPrivileges, err = strconv.ParseBool(value); value == "" {
				s.NoNewPrivileges = true
			} else if err != nil {
				return s, invalid("invalid --security-opt: %q", option)
			}
		case "seccomp":
			s.NoSeccomp = value == "unconfined"
		case "apparmor", "label", "disable", "writable-cgroups":
		default:
			return s, invalid("invalid --security-opt: %q", option)
		}
	}
	return s, nil
}

func splitOption(option string) (key, value string) {
	if i := strings.IndexAny(option, "=:"); i >= 0 {
		return option[:i], option[i+1:]
	}
	return option, ""
}

// unenforced names the settings that are stored, and have no effect or not all of it.
func (d *Daemon) unenforced(h *container.HostConfig) []string {
	warnings := []string{}
	warn := func(set bool, name, instead string) {
		if set {
			warnings = append(warnings, fmt.Sprintf("%s is stored but not enforced%s", name, instead))
		}
	}
	for _, option := range h.SecurityOpt {
		switch key, value := splitOption(option); {
		case d.Simulated:
			warn(true, "SecurityOpt "+key, "")
		case key == "seccomp":
			warn(value != "unconfined" && value != "builtin", "SecurityOpt seccomp", "; the default filter applies in place of this profile")
		case key != "no-new-privileges":
			warn(value != "unconfined" && value != "disable", "SecurityOpt "+key, "")
		}
	}
	if d.Simulated {
		warn(len(h.CapAdd) > 0, "CapAdd", "")
		warn(len(h.CapDrop) > 0, "CapDrop", "")
	}
	warn(h.Privileged, "Privileged", " in full: the container gets no devices of the host, and /sys stays read-only")
	warn(len(h.MaskedPaths)+len(h.ReadonlyPaths) > 0, "MaskedPaths or ReadonlyPaths", "; the default ones apply")
	warn(h.UsernsMode != "" && !h.UsernsMode.IsHost(), "UsernsMode", "")
	warn(h.CgroupnsMode.IsHost(), "CgroupnsMode", "")
	warn(!slices.Contains([]string{"", "runc", RuntimeName}, h.Runtime), "Runtime", "; the container shares the host's kernel")
	warn(!h.Isolation.IsDefault(), "Isolation", "")
	warn(len(h.Devices) > 0, "Devices", "")
	warn(len(h.DeviceCgroupRules) > 0, "DeviceCgroupRules", "")
	warn(len(h.DeviceRequests) > 0, "DeviceRequests", "")
	warn(h.CgroupParent != "", "CgroupParent", "")
	warn(h.CPUShares > 0, "CpuShares", "")
	warn(h.CpusetCpus+h.CpusetMems != "", "CpusetCpus or CpusetMems", "")
	warn(h.CPURealtimeRuntime > 0, "CpuRealtimeRuntime", "")
	warn(int(h.BlkioWeight)+len(h.BlkioWeightDevice)+len(h.BlkioDeviceReadBps)+len(h.BlkioDeviceWriteBps)+len(h.BlkioDeviceReadIOps)+len(h.BlkioDeviceWriteIOps) > 0, "A Blkio limit", "")
	warn(h.MemoryReservation > 0, "MemoryReservation", "")
	warn(h.MemorySwap != 0 && h.MemorySwap != h.Memory, "MemorySwap", "; a container with a memory limit gets no swap")
	warn(h.OomKillDisable != nil && *h.OomKillDisable, "OomKillDisable", "")
	warn(h.OomScoreAdj != 0, "OomScoreAdj", "")
	warn(len(h.StorageOpt) > 0, "StorageOpt", "")
	warn(!slices.Contains([]string{"json-file", "local", "none"}, h.LogConfig.Type), "LogConfig.Type", "; output is kept for docker logs alone")
	return warnings
}
