//go:build slow

package docker_test

import (
	"testing"

	"github.com/belay-run/belay/backends/docker"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
)

// The entrypoint is listed as soon as Create returns, and the listener of the proxy never is. With
// a runtime of its own, which the contract suite does not try, a sandbox is surveyed from inside.
func TestSlowSurveyOfANewSandbox(t *testing.T) {
	testbed.UseInit(t)
	spec := container.ContainerSpec{
		Image:   testbed.BusyboxLayout(t),
		Cmd:     []string{"sleep", "999"},
		Network: container.Network{Mode: container.NetworkAllow, Allow: []string{"example.test"}},
	}
	for name, opts := range map[string][]docker.Option{"Helper": nil, "Runtime": {docker.WithRuntime("runc")}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := newBackend(t, state.NewMemoryBlobs(), opts...)
			h, err := b.Create(t.Context(), spec)
			testbed.Check(t, err)
			survey, err := b.Survey(t.Context(), h)
			testbed.Check(t, err)
			if got := survey.Processes; len(got) != 1 || got[0].Name != "sleep" || got[0].Parent != 0 {
				t.Errorf("got %+v, want only sleep, with no parent", got)
			}
		})
	}
}
