//go:build slow

package integ

import (
	"crypto/rand"
	"fmt"
	"math"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
)

type agentCase struct {
	name, model, keyVariable, urlVariable, urlPath string
	// install puts it in the image's root, $1, from node_modules.
	install string
	tools   []string
}

var agentCases = []agentCase{
	{
		name: "claude", model: "claude-sonnet-4-5", keyVariable: "ANTHROPIC_API_KEY", urlVariable: "ANTHROPIC_BASE_URL",
		install: `cp "$(find @anthropic-ai -type f -size +50M ! -path '*musl*' | head -n 1)" "$1/usr/bin/claude"`, tools: []string{"bash", "node"},
	},
	{
		name: "codex", model: "mock-model", keyVariable: "OPENAI_API_KEY", urlVariable: "OPENAI_BASE_URL", urlPath: "/v1",
		install: `cp @openai/codex-linux-*/vendor/*/bin/codex "$1/usr/bin"`, tools: []string{"bash"},
	},
	{
		name: "gemini", model: "gemini-2.5-flash", keyVariable: "GEMINI_API_KEY", urlVariable: "GOOGLE_GEMINI_BASE_URL",
		install: `cp -r @google/gemini-cli "$1/opt"; ln -s /opt/bundle/gemini.js "$1/usr/bin/gemini"`, tools: []string{"bash", "node"},
	},
}

// image returns a root filesystem that has the agent from npm.
func (c agentCase) image(t *testing.T) string {
	modules, root := filepath.Join("..", "tools", "agents", "node_modules"), t.TempDir()
	_, err := os.Stat(modules)
	testbed.Need(t, "the agents (make test-all installs them)", err)
	files := append(testbed.BusyboxFiles(t), testbed.Installed(t, c.tools...)...)
	cmd := exec.CommandContext(t.Context(), "sh", "-ec", `tar -xC "$1"; chmod 755 "$1"
		for lib in $(ldd "$1/usr/bin/bash" | grep -o '/.*/libc\.so\.6'); do cp -L "${lib%/*}"/librt.so.1 "$1${lib%/*}"; done
		`+c.install, "sh", root)
	cmd.Dir, cmd.Stdin = modules, strings.NewReader(string(testbed.Tar(t, files...)))
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return root
}

const agentWorkflow = `
version: 1
inputs: {task: {default: Write the answer.}}
secrets: [{name: %[3]s, hosts: [%[5]q]}]
sandboxes:
  dev:
    image: %[7]s
    network: {allow: [%[5]q]}
    env: {%[4]s: "https://%[5]s%[6]s"}
steps:
  - id: fix
    gate:
      do:
        - id: edit
          agent: %[1]s
          model: %[2]s
          continue: true
          prompt: "${{ inputs.task }} ${{ gate.feedback }}"
          output_schema: {type: object, properties: {done: {type: boolean}}, required: [done], additionalProperties: false}
          timeout: 3m
      check:
        - {id: test, run: 'grep -q right answer || { echo "the answer is $(cat answer)"; exit 1; }'}
  - {id: look, run: "cat answer; grep -c 'API_KEY=belay-placeholder' env.txt || true"}
`

func TestSlowAgents(t *testing.T) {
	for _, c := range agentCases {
		t.Run(c.name, func(t *testing.T) {
			image := c.image(t)
			onEachBackend(t, func(u *user, backend string) {
				api := &mockAPI{key: "made-up-" + rand.Text()}
				server := httptest.NewTLSServer(api)
				defer server.Close()
				u.trust(server)
				u.env = append(u.env, c.keyVariable+"="+api.key)
				u.write(fmt.Sprintf(agentWorkflow, c.name, c.model, c.keyVariable, c.urlVariable, server.Listener.Addr(), c.urlPath, image))

				// The first turn alone is over this budget, so the run stops after the check rejects it.
				stdout, stderr, status := u.try("run", "w.yaml", "--id", "r", "--backend", backend, "--budget-tokens", "215")
				testbed.Contains(u, stderr, "fix/1 is rejected", "belay resume r --budget-tokens")
				testbed.Contains(u, stdout, "→ ", firstCommand)
				if status != 1 || u.Failed() {
					u.Fatalf("exit status %d\n%s%s", status, stdout, stderr)
				}
				testbed.Contains(u, u.belay("resume", "r", "--budget-tokens", "100000"), secondCommand, "\nright\n")

				run := u.show("r")
				testbed.Equal(u, "tokens", run.Usage.Tokens(), int64(api.requests.Load())*(mockInput+mockOutput))
				if c.name == "claude" { // the others report no cost
					testbed.Equal(u, "cost, in millionths", math.Round(run.Usage.USD*1e6), float64(api.requests.Load())*(3*mockInput+15*mockOutput))
				}
				testbed.Contains(u, strings.Join(strings.Fields(string(run.Steps[0].Output)), ""), `"attempts":2`, `"edit":{"done":true}`)
				testbed.Contains(u, u.belay("logs", "r", "--network"), "allowed a connection to "+server.Listener.Addr().String())

				// The mock quotes the key in its refusal.
				testbed.Contains(u, u.fails(1, "fork", "r", "--id", "f", "--from", "fix", "--input", "task=please fail"), c.name+" reported", "refuses the key ***")
				testbed.Equal(u, "the failed gate's attempts", u.show("f").Steps[1].Status, engine.Failed)
				testbed.NotStored(u, u.home, api.key)
			})
		})
	}
}
