package sandbox

import (
	"slices"

	"github.com/belay-run/belay/state/snapshot"
)

// CapabilitiesOf returns all that root has in a sandbox. With Sudo, it has two
// more of Docker's defaults: ping asks for one, and sudo complains without the other.
func CapabilitiesOf(s *snapshot.Settings) []string {
	if !s.Sudo {
		return Capabilities
	}
	return append(slices.Clone(Capabilities), "CAP_NET_RAW", "CAP_AUDIT_WRITE")
}
