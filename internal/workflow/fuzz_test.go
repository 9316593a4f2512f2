package workflow_test

import (
	"errors"
	"testing"

	"github.com/belay-run/belay/internal/workflow"
)

func FuzzWorkflow(f *testing.F) {
	f.Add([]byte(`version: 1
x-a: &a {image: alpine, network: {allow: [a.example]}, resources: {memory: 1GiB}}
inputs: {n: {type: integer, default: 1}}
sandboxes: {dev: {<<: *a, copy: {.: /w}}}
steps:
  - {id: a, run: x, env: {N: "${{ inputs.n }}"}, output_schema: {type: object}, retry: {attempts: 2}}
  - {id: g, if: steps.a.output.ok, gate: {do: [{id: e, agent: claude, prompt: p}], check: [{id: c, approve: y}]}}
  - {id: f, foreach: {items: [1], do: [{id: r, run: x}], pick: index}}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		wf, err := workflow.Parse("w.yaml", text)
		if err == nil {
			// A run keeps the text, and parses it again to resume.
			_, err = workflow.Parse("w.yaml", []byte(wf.Text))
		} else if located, ok := errors.AsType[*workflow.Error](err); ok && located.Line > 0 && located.Column > 0 {
			return
		}
		if err != nil {
			t.Fatal(err)
		}
	})
}
