package engine_test

import (
	"strings"
	"testing"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
)

func TestForkRefusesToLoseWhatItsSnapshotsHold(t *testing.T) {
	const text = `sandboxes: {dev: {image: any, user: "0", entrypoint: [serve], env: {A: a, B: b}}}
steps: [{id: a, run: add a}, {id: b, run: add $A}]`
	h := newHarness(t)
	h.ok(h.start(text))
	for removed, named := range map[string]string{`user: "0", `: "user", "entrypoint: [serve], ": "entrypoint", "A: a, ": "env.A"} {
		changed := h.workflow(strings.Replace(text, removed, "", 1))
		_, err := h.Fork(t.Context(), "r", engine.ForkOptions{From: "b", Workflow: changed})
		testbed.WantErr(t, err, container.ErrInvalid, "cannot lose "+named+";")
		h.ok(h.Fork(t.Context(), "r", engine.ForkOptions{From: "a", Workflow: changed}))
	}
}
