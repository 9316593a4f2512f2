package testbed

import (
	"strings"
	"testing"

	"github.com/belay-run/belay/container"
)

// Sh runs a script that must succeed, and returns all its output, trimmed.
func Sh(t testing.TB, backend container.Backend, h container.Handle, script string) string {
	t.Helper()
	chunks, results, err := backend.Exec(t.Context(), h, container.Cmd{Run: script})
	Check(t, err)
	var output strings.Builder
	for chunk := range chunks {
		output.Write(chunk.Data)
	}
	if result := <-results; result.ExitCode != 0 {
		t.Fatalf("%s: exit code %d, %v\n%s", script, result.ExitCode, result.Err, output.String())
	}
	return strings.TrimSpace(output.String())
}
