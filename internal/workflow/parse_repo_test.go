package workflow

import (
	"testing"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
)

func TestRepo(t *testing.T) {
	parse := func(sandbox string) (*Workflow, error) {
		const start = "version: 1\ninputs: {dir: {}}\nsteps: [{id: a, run: ls}]\n"
		return Parse("w.yaml", []byte(start+"sandboxes: {dev: {"+sandbox+"}}\n"))
	}
	for sandbox, want := range map[string]string{
		`image: host, repo: .`:                     ".",
		`image: host, repo: "${{ inputs.dir }}"`:   "${{ inputs.dir }}",
		`repo: .., compose: c.yaml, workdir: /src`: "..",
	} {
		wf, err := parse(sandbox)
		testbed.Check(t, err)
		testbed.Equal(t, sandbox, wf.Sandboxes[0].Repo.Source, want)
	}
	for sandbox, want := range map[string]string{
		`image: host, repo: ., workdir: /`:           "a repo cannot go in /",
		`compose: c.yaml, repo: .`:                   "needs a workdir",
		`image: host, repo: {.: /workspace}`:         "repo must be",
		`image: host, repo: https://example.com/a`:   "clone it first",
		`image: host, repo: "git@example.com:a.git"`: "clone it first",
		`image: host, repo: "${{ steps.a.output }}"`: "steps",
	} {
		_, err := parse(sandbox)
		testbed.WantErr(t, err, container.ErrInvalid, want)
	}
}
