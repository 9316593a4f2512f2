package engine_test

import (
	"context"
	"io"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/belay-run/belay/backends/fake"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
)

func TestLogsAndFeedbackHoldWholeCharacters(t *testing.T) {
	h := newHarness(t)
	text := strings.Repeat("語", 400_000) // more than one frame of the log
	h.backend.On("check", func(_ context.Context, p *fake.Process) int {
		_, _ = io.WriteString(p.Stdout, text[:len(text)-1])
		_, _ = io.WriteString(p.Stderr, "é")
		_, _ = io.WriteString(p.Stdout, text[len(text)-1:])
		return 1
	})
	var feedback string
	h.backend.On("edit", func(_ context.Context, p *fake.Process) int {
		feedback = p.Env["F"]
		return 0
	})
	_, err := h.start(`
steps:
  - id: g
    gate: {attempts: 2, do: [{id: edit, run: edit, env: {F: "${{ gate.feedback }}"}}], check: [{id: check, run: check}]}`)
	testbed.WantErr(t, err, engine.ErrFailed)
	testbed.Contains(t, feedback, "語語語é語\n")
	testbed.Equal(t, "the feedback has a broken character", strings.ContainsRune(feedback, utf8.RuneError), false)

	size := 0
	testbed.Check(t, h.Logs(t.Context(), "r", engine.LogOptions{Step: "g/1/check"}, func(e engine.Event) error {
		testbed.Equal(t, "a piece of the log is UTF-8", utf8.Valid(e.Output.Data), true)
		size += len(e.Output.Data)
		return nil
	}))
	testbed.Equal(t, "the log's size", size, len(text+"é"))
}
