package engine

import (
	"slices"

	"github.com/belay-run/belay/container"
)

// Network returns what the sandbox of that name may reach. It is the zero value if there is no such sandbox.
func (w *Workflow) Network(sandbox string) container.Network {
	found := w.parsed.Sandbox(sandbox)
	if found == nil {
		return container.Network{}
	}
	network := found.Spec.Network
	network.Allow = slices.Clone(network.Allow)
	return network
}
