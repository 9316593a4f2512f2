package workflow_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/workflow"
)

// head takes four lines, so a test's own text starts on line 5.
const head = `version: 1
inputs: {n: {type: integer, default: 2}, my-name: {default: 1.10}}
secrets: [KEY]
sandboxes: {dev: {image: alpine}}
`

func parse(t *testing.T, text string) *workflow.Workflow {
	t.Helper()
	wf, err := workflow.Parse("w.yaml", []byte(text))
	testbed.Check(t, err)
	return wf
}

func TestParse(t *testing.T) {
	wf := parse(t, `
version: "1"
sandboxes:
  dev: &base
    image: golang:1.26
    copy: {./app: /workspace, a.txt: docs/b.txt}
    resources: {cpus: "1.5", memory: 2GiB}
    network: full
    snapshot: {exclude: [/var/cache], max_size: 1G}
  other: {<<: *base, snapshot: false}
steps:
  - {id: a, in: other, run: true, timeout: 10m, retry: {attempts: 3, backoff: 2s}, capture: [go.mod]}
`)
	dev, other, step := wf.Sandbox("dev"), wf.Sandbox("other"), wf.Steps[0]
	testbed.Equal(t, "name", wf.Name, "w")
	testbed.Equal(t, "resources", other.Spec.Resources, container.Resources{CPUs: 1.5, MemoryBytes: 2 << 30})
	testbed.Equal(t, "snapshot", fmt.Sprint(dev.Spec.Snapshot, dev.NoSnapshots, other.NoSnapshots), "{[/var/cache] 1073741824} false true")
	testbed.Equal(t, "copies", dev.Copy[0].To+" "+dev.Copy[1].To, "/workspace/ docs/b.txt")
	testbed.Equal(t, "step", step.Sandbox+" "+step.Run+" "+step.Timeout.String(), "other true 10m0s")
	testbed.Equal(t, "retry", step.Retry, workflow.Retry{Attempts: 3, Backoff: 2 * time.Second})
}

func TestErrors(t *testing.T) {
	step := func(keys string) string { return head + "steps:\n  - {id: a, run: x, " + keys + "}\n" }
	sandbox := func(keys string) string {
		return "version: 1\nsteps: [{id: a, run: x}]\nsandboxes:\n  dev: {image: alpine, " + keys + "}\n"
	}
	bomb := "a: &a [x, x, x, x, x, x, x, x, x]\n"
	for name := 'b'; name < 'm'; name++ {
		bomb += fmt.Sprintf("%c: &%[1]c [%s]\n", name, strings.Repeat(fmt.Sprintf("*%c, ", name-1), 9))
	}
	for text, want := range map[string]string{
		"":                      "1:1: the workflow is empty",
		"version: 2\nfuture: 1": "1:10: this belay reads workflows of version 1",
		"- a":                   "1:1: a workflow must be a mapping, and this is a list",
		"a: 1\n---\nb: 2":       "3:1: a second YAML document",
		"name: caf\xe9":         "1:10: the byte 0xe9 is not UTF-8",
		"a: 1\na: 2":            `2:1: the key "a" is already defined`,
		"a: &a [*a]":            "1:8: the alias *a is inside its own anchor",
		head + "steps: [{id: a, run: x}, {id: b, run: x, if: steps.a.status == 'success'}]": `"succeeded" or "skipped", never "success"`,
		"steps:\n\t- id: a":       "indent with plain spaces",
		"a: echo b: c":            `a value that holds ": " needs quotes`,
		bomb:                      "with its aliases expanded",
		strings.Repeat("[", 1e5):  "nested more than 64",
		strings.Repeat("- ", 1e5): "nested more than 64",
		head:                      `1:1: a workflow needs the key "steps"`,
		head + "steps: []":        "5:8: steps needs at least one step",
		head + "steps:\n  - id: a\n    run: echo ${{ inputs.n }}": `7:10: run cannot hold ${{ }}, since the value would become shell code; pass it in a variable:` +
			"\n" + `    env: {VALUE: "${{ inputs.n }}"}`,
		head + "steps: [{id: a, run: x}, {id: a, run: x}]": `5:31: an earlier step has the id "a"`,
		head + "steps: [{id: a b, run: x}]":                `5:14: "a b" cannot be a step's id`,
		step("timout: 1s"):                                 `6:21: a step has no key "timout"; did you mean "timeout"?`,
		step("timeout: 10"):                                `6:30: timeout must be a duration with a unit`,
		step("in: deb"):                                    `6:25: there is no sandbox "deb"; did you mean "dev"?`,
		step("retry: {attempts: 0}"):                       `attempts must be a number from 1 to 1000`,
		step("if: steps.a.output"):                         `there is no earlier step "a"`,
		step("if: input.n > 1"):                            `input is not defined; did you mean "inputs"?`,
		step("if: inputs.my-name == 1"):                    `write inputs["my-name"]`,
		step("if: 1 + 1"):                                  `must be true or false`,
		step("if: now() > 1"):                              `now`,
		step(`if: secrets.KEY == ""`):                      `secrets can be used only in the env of a step`,
		step(`env: {A: "${{ inputs.n"}`):                   `has no }}`,
		step(`env: {BELAY_OUTPUT: x}`):                     `BELAY_OUTPUT is set by belay`,
		step(`output_schema: {type: text}`):                `output_schema is not a valid JSON Schema`,
		step(`output_schema: {$ref: "file:///dev/null"}`):  `may only refer to its own parts`,
		sandbox(`workdir: src`):                            `4:33: workdir must be an absolute path`,
		sandbox(`network: ful`):                            `did you mean "full"?`,
		sandbox(`resources: {memory: 512}`):                `"512" is 512 bytes`,
		sandbox(`snapshot: {exclude: [a/b]}`):              `neither an absolute path nor a name`,
		sandbox(`copy: {a: ../b}`):                         `leaves the working directory`,
		sandbox(`env: {A: "${{ secrets.KEY }}"}`):          `secrets can be used only`,
	} {
		_, err := workflow.Parse("w.yaml", []byte(text))
		t.Run(want[:min(len(want), 40)], func(t *testing.T) { testbed.WantErr(t, err, container.ErrInvalid, "w.yaml:", want) })
	}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	clean := head + "steps:\n  - id: a\n    run: |\n      echo café\n      echo b\n"
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	saved := []string{"\ufeff" + clean, crlf}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, bom := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			text, err := unicode.UTF16(order, bom).NewEncoder().String(crlf)
			testbed.Check(t, err)
			saved = append(saved, text)
		}
	}
	for _, text := range saved {
		testbed.Equal(t, "script", parse(t, text).Steps[0].Run, "echo café\necho b\n")
	}
}

func TestScriptsKeepTheirWhiteSpace(t *testing.T) {
	for written, want := range map[string]string{
		"cut -d'\t' -f1":          "cut -d'\t' -f1",
		"|-\n      echo a\\ \n":   "echo a\\ ",
		"|\n      a\n      \tb\n": "a\n\tb\n",
	} {
		testbed.Equal(t, "script", parse(t, head+"steps:\n  - id: a\n    run: "+written).Steps[0].Run, want)
	}
}

func TestExtensionKeysHoldAnchors(t *testing.T) {
	w := parse(t, "x-common: &common {run: make}\n"+head+"steps: [{id: a, <<: *common}]")
	testbed.Equal(t, "script", w.Steps[0].Run, "make")
}

func TestNumbersInJSONStayAsWritten(t *testing.T) {
	w := parse(t, "version: 1\nsandboxes: {dev: {image: alpine}}\ninputs: {a: {type: array, default: [010, 1.10, 12345678901234567890123, 2026-01-02, true, ~]}}\nsteps: [{id: a, run: x}]")
	testbed.Equal(t, "default", string(w.Inputs[0].Default), `["010",1.10,12345678901234567890123,"2026-01-02",true,null]`)
}

func TestTemplates(t *testing.T) {
	scope := &workflow.Scope{
		Inputs: map[string]any{"n": 2},
		Steps:  map[string]workflow.Result{"a": {Output: map[string]any{"list": []any{1, "<b>"}, "code": "${{ 1 }}"}}},
	}
	render := func(source string) (string, error) {
		return parse(t, head+fmt.Sprintf("steps: [{id: a, run: x}, {id: b, run: x, env: {V: %q}}]", source)).Steps[1].Env["V"].Render(scope)
	}
	for source, want := range map[string]string{
		`a ${{ inputs.n * 2 }} b ${{ true }}`: "a 4 b true",
		`${{ steps.a.output.list }}`:          `[1,"<b>"]`,
		`${{ steps.a.output.code }}`:          "${{ 1 }}",
		`${{ "${{ }}" }}${{ {a: {b: 1}} }}`:   `${{ }}{"a":{"b":1}}`,
		`${{ steps.a.output.none ?? "" }}`:    "",
	} {
		got, err := render(source)
		testbed.Check(t, err)
		testbed.Equal(t, source, got, want)
	}
	_, err := render("${{ steps.a.output.none }}")
	testbed.WantErr(t, err, container.ErrInvalid, "w.yaml:5:", "steps.a.output.none has no value")
}

func TestBind(t *testing.T) {
	wf := parse(t, `
version: 1
inputs: {text: {default: 1.10}, n: {type: integer}, on: {type: boolean, default: no}, list: {type: array, default: [1]}}
sandboxes: {dev: {image: alpine}}
steps: [{id: a, run: x}]`)
	values, err := wf.Bind(map[string]string{"n": "9007199254740993"})
	testbed.Check(t, err)
	data, err := json.Marshal(values)
	testbed.Check(t, err)
	testbed.Equal(t, "values", string(data), `{"list":[1],"n":9007199254740993,"on":false,"text":"1.10"}`)

	_, err = wf.Bind(map[string]string{"list": "a,b", "txt": ""})
	testbed.WantErr(t, err, container.ErrInvalid, "--input n=VALUE", "list must be a JSON list", `did you mean "text"?`)
}
