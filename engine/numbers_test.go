package engine_test

import (
	"testing"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
)

func TestNumbersReachStepsAsWritten(t *testing.T) {
	h := newHarness(t)
	h.backend.On("measure", output(`{"score": 0.50}`))
	h.ok(h.start(`
inputs: {v: {type: number, default: 1.20}}
steps:
  - {id: measure, run: measure}
  - id: each
    foreach:
      items: [3.1, 3.10, 12345678901234567890, {v: 1e3}]
      do: [{id: a, env: {V: "${{ item }}"}, run: add $V}]
      pick: "index == 1 ? steps.measure.output.score : 0.10"
  - id: after
    if: steps.each.output.picked.item == 3.1
    env: {V: "${{ steps.each.output.picked.item }} ${{ inputs.v }} ${{ steps.measure.output.score }}"}
    run: add $V`))
	testbed.Equal(t, "the picked branch, and after it", h.logFile("after"), "3.10 3.10 1.20 0.50")
	testbed.Equal(t, "a large number", h.logFile("each/2/a"), "12345678901234567890")
	testbed.Equal(t, "a number in an object", h.logFile("each/3/a"), `{"v":1e3}`)
}

func TestOutputInAFenceIsNamed(t *testing.T) {
	h := newHarness(t)
	h.backend.On("answer", output("```json\n{}\n```\n"))
	_, err := h.start("steps: [{id: a, run: answer}]")
	testbed.WantErr(t, err, engine.ErrFailed, "not JSON", "Markdown code fence")
}
