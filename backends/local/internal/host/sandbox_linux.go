package host

import (
	"fmt"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/state/snapshot"
)

// Customize fits what Spec returned to a sandbox's settings. served says whether PID 1 is belay-init.
func Customize(spec *specs.Spec, s *snapshot.Settings, served bool) {
	for i, m := range spec.Mounts {
		if m.Destination == "/dev/shm" && s.ShmBytes > 0 {
			spec.Mounts[i].Options = append(spec.Mounts[i].Options, fmt.Sprint("size=", s.ShmBytes)) // the last size counts
		}
	}
	if !s.Sudo {
		return
	}
	caps := sandbox.CapabilitiesOf(s)
	if served {
		// A process that can gain privileges needs this to install a seccomp filter.
		// belay-init drops it for good before it takes any command.
		caps = append(slices.Clone(caps), "CAP_SYS_ADMIN")
	}
	spec.Process = Process(caps)
	spec.Process.NoNewPrivileges = false
}
