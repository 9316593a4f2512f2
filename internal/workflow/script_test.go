package workflow_test

import (
	"strings"
	"testing"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/workflow"
)

func TestProgramsOfAnInterpreter(t *testing.T) {
	for script, want := range map[string]string{
		"#!/bin/bash\necho":                  "/bin/bash",
		"#! /bin/sh -eu":                     "/bin/sh",
		"#!/usr/bin/env python3\n":           "/usr/bin/env python3",
		"#!/usr/bin/env -S uv run --script":  "/usr/bin/env uv",
		"#!/usr/bin/env -Snode --no-warning": "/usr/bin/env node",
		"#!/usr/bin/env -u A B=c perl -w":    "/usr/bin/env perl",
		"#!/usr/bin/env":                     "/usr/bin/env",
	} {
		testbed.Equal(t, script, strings.Join(workflow.Programs(workflow.Interpreter(script)), " "), want)
	}
	for _, script := range []string{"", "#!", "#!\n/bin/sh", "echo\n#!/bin/sh", " #!/bin/sh"} {
		testbed.Equal(t, script, len(workflow.Interpreter(script)), 0)
	}
}

func TestShellsServicesAndSetups(t *testing.T) {
	wf := parse(t, `
version: 1
sandboxes: {dev: {image: alpine, setup: {run: make, files: go.mod}}}
steps:
  - {id: a, run: x}
  - {id: b, run: x, shell: sh}
  - {id: g, gate: {do: [{id: c, service: {run: serve, ready: ping}}], check: [{id: d, run: x}]}}
shell: bash`)
	setup := wf.Sandbox("dev").Setup
	testbed.Equal(t, "the setup's shell", setup.Shell, workflow.Bash)
	testbed.Equal(t, "its file", setup.Files[0].Pattern, "go.mod")
	testbed.Equal(t, "a's shell", wf.StepAt("a").Shell, workflow.Bash)
	testbed.Equal(t, "b's shell", wf.StepAt("b").Shell, workflow.Sh)
	service := wf.StepAt("g/7/c")
	testbed.Equal(t, "the service", service.Run+" "+service.Serves.Ready, "serve ping")
	testbed.Equal(t, "its timeout", service.Timeout, 2*time.Minute)
	for _, id := range []string{"c", "g/1", "g/1/a", "a/1/c"} {
		testbed.Equal(t, id, wf.StepAt(id), nil)
	}
}

func TestMistakesInShellsServicesAndSetups(t *testing.T) {
	step := func(keys string) string { return head + "steps: [{id: a, run: x}, {id: b, " + keys + "}]" }
	sandbox := func(keys string) string {
		return "version: 1\nsteps: [{id: a, run: x}]\nsandboxes: {dev: {" + keys + "}}"
	}
	for _, c := range []struct{ text, want string }{
		{step("run: x, shell: python"), "start the script with a #! line"},
		{step("run: x, shell: bsah"), `did you mean "bash"?`},
		{step(`run: "#!/bin/sh\nx", shell: bash`), "remove that line, or shell"},
		{step("agent: claude, prompt: p, shell: bash"), `has no key "shell"`},
		{step("service: postgres"), "write service: {run: COMMAND, ready: COMMAND}"},
		{step("service: {ready: x}"), `a service needs the key "run"`},
		{step("service: {run: x}, timeout: 1m"), "goes inside service"},
		{step("service: {run: x}, capture: [f]"), `has no key "capture"`},
		{step("service: {run: x}, run: x"), "a step does one thing"},
		{step(`service: {run: x, ready: "${{ inputs.n }}"}`), "ready cannot hold ${{ }}"},
		{step(`service: {run: x}, env: {V: "${{ secrets.KEY }}${{ steps.a.output }}"}`), "make it two variables"},
		{sandbox("image: alpine, setup: make"), "write setup: {run: COMMAND"},
		{sandbox("image: alpine, setup: {files: [a]}"), `setup needs the key "run"`},
		{sandbox("image: alpine, setup: {run: x, files: [/etc/passwd]}"), "must be relative"},
		{sandbox(`image: alpine, setup: {run: x, files: ["[a"]}`), "not a valid pattern"},
		{sandbox(`image: alpine, setup: {run: x, env: {A: "${{ steps.a.output }}"}}`), "no step has run"},
		{sandbox("compose: c.yaml, setup: {run: x}"), "setup is not for a lab"},
	} {
		_, err := workflow.Parse("w.yaml", []byte(c.text))
		t.Run(c.want, func(t *testing.T) { testbed.WantErr(t, err, container.ErrInvalid, "w.yaml:", c.want) })
	}
}
