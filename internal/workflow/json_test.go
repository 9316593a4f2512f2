package workflow_test

import (
	"encoding/json"
	"path/filepath"
	"testing"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/workflow"
)

func TestWorkflowAndInputsInJSON(t *testing.T) {
	wf, err := workflow.Parse("w.json", []byte("\t"+`{"version": 1e0, "name": "\ud83d\ude00",
		"inputs": {"w": {}, "n": {"type": "integer"}, "x": {"type": "number"}, "d": {"type": "integer", "default": 2.0}},
		"sandboxes": {"dev": {"image": "a\/b", "resources": {"pids": 100.0, "memory": 1e9}}},
		"steps": [{"id": "a", "run": "true"}]}`))
	testbed.Check(t, err)
	testbed.Equal(t, "name", wf.Name, "😀")
	testbed.Equal(t, "resources", wf.Sandboxes[0].Spec.Resources, container.Resources{Pids: 100, MemoryBytes: 1e9})

	dir := t.TempDir()
	testbed.WriteFiles(t, dir, map[string]string{"in.json": `{"w": "\ud83d\ude00", "n": 1500.0, "x": 3.10}`})
	given, err := workflow.LoadInputs(filepath.Join(dir, "in.json"))
	testbed.Check(t, err)
	values, err := wf.Bind(given)
	testbed.Check(t, err)
	data, err := json.Marshal(values)
	testbed.Check(t, err)
	testbed.Equal(t, "inputs", string(data), `{"d":2,"n":1500,"w":"😀","x":3.10}`)

	_, err = wf.Bind(map[string]string{"w": "", "n": "1500.5", "x": "\u00a01"})
	testbed.WantErr(t, err, container.ErrInvalid, "n must be a whole number", "no-break space")
}

func TestErrorsInPastedFiles(t *testing.T) {
	const start = "version: 1\nsandboxes: {dev: {image: a}}\n"
	for _, c := range []struct{ name, text, want string }{
		{name: "w.json", text: "{\n\"version\": 1\n\"steps\": []}", want: "w.json:3:1: this is not valid JSON"},
		{name: "w.json", text: "{\"version\": 1,\n  \"é\": 1, \"stesp\": []}", want: `w.json:2:11: a workflow has no key "stesp"`},
		{name: "w.json", text: `{"version": 1, "version": 1}`, want: `w.json:1:16: the key "version" is already defined`},
		{name: "w.yaml", text: "```yaml\n" + start + "```\n", want: "w.yaml:1:1: this line is a Markdown code fence"},
		{name: "w.yaml", text: start + "steps:\n  - id:\u00a0a\n", want: "column 8: here is a no-break space"},
		{name: "w.yaml", text: start + "steps:\n  -\u00a0id: a\n", want: "column 4: here is a no-break space"},
		{name: "w.yaml", text: start + "steps:\n\u00a0 - id: a\n", want: "no-break space"},
	} {
		_, err := workflow.Parse(c.name, []byte(c.text))
		testbed.WantErr(t, err, container.ErrInvalid, c.want)
	}
}
