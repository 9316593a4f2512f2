//go:build slow

package local_test

import (
	"testing"

	"github.com/belay-run/belay/container/backendtest"
	"github.com/belay-run/belay/internal/testbed"
)

func TestSlowRestores(t *testing.T) {
	testbed.UseInit(t)
	backendtest.RunRestores(t, factory)
}

func TestSlowRestoresWithoutRoot(t *testing.T) {
	for name, subordinate := range map[string]bool{"one ID": false, "subordinate IDs": true} {
		t.Run(name, func(t *testing.T) {
			output := runAsOrdinary(t, subordinate, "^TestSlowRestores$")
			testbed.Contains(t, output, "--- PASS: TestSlowRestores ")
		})
	}
}
