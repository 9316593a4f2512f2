package integ

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/belay-run/belay/internal/testbed"
)

type mcpArguments struct {
	Sandbox string `json:"sandbox,omitempty"`
	Image   string `json:"image,omitempty"`
	Command string `json:"command,omitempty"`
	Path    string `json:"path,omitempty"`
	Content string `json:"content,omitempty"`
	Name    string `json:"name,omitempty"`
	Step    string `json:"step,omitempty"`
	From    string `json:"from,omitempty"`
	Patch   bool   `json:"patch,omitempty"`
	Timeout int    `json:"timeout_seconds,omitempty"`
}

type mcpResult struct {
	Sandbox, Step, Stdout, Error, Content, Diff string
	ExitCode                                    int `json:"exit_code"`
	NextOffset                                  int `json:"next_offset"`
	Items                                       []struct{ ID string }
	// refusal is the text of a tool's error.
	refusal string
}

func TestMCP(t *testing.T) {
	t.Parallel()
	onEachBackend(t, func(u *user, backend string) {
		image := testbed.BusyboxLayout(u)
		var session *mcp.ClientSession
		connect := func() (kill func()) {
			cmd := u.command("mcp", "--image", image, "--backend", backend)
			var err error
			session, err = mcp.NewClient(&mcp.Implementation{Name: "test"}, nil).Connect(u.Context(), &mcp.CommandTransport{Command: cmd}, nil)
			testbed.Check(u, err)
			return func() { _, _ = cmd.Process.Kill(), session.Close() }
		}
		try := func(tool string, args mcpArguments) (result mcpResult) {
			reply, err := session.CallTool(u.Context(), &mcp.CallToolParams{Name: tool, Arguments: args})
			testbed.Check(u, err)
			if text := reply.Content[0].(*mcp.TextContent).Text; reply.IsError {
				result.refusal = text
			} else {
				testbed.Check(u, json.Unmarshal([]byte(text), &result))
			}
			return result
		}
		call := func(tool string, args mcpArguments) mcpResult {
			u.Helper()
			result := try(tool, args)
			if result.refusal != "" {
				u.Fatalf("%s: %s", tool, result.refusal)
			}
			return result
		}

		kill := connect()
		testbed.Contains(u, try("create", mcpArguments{Image: "/"}).refusal, "has no image")
		box := call("create", mcpArguments{}).Sandbox
		call("write_file", mcpArguments{Sandbox: box, Path: "notes", Content: "one\n"})
		call("checkpoint", mcpArguments{Sandbox: box, Name: "good"})
		failed := call("exec", mcpArguments{Sandbox: box, Command: "echo two >> notes; seq 100000 | tee big; exit 3"})
		testbed.Equal(u, "exit code", failed.ExitCode, 3)
		testbed.Equal(u, "output is bounded, and has both ends",
			len(failed.Stdout) < 33<<10 && strings.HasPrefix(failed.Stdout, "1\n2\n") && strings.HasSuffix(failed.Stdout, "100000\n"), true)
		testbed.Equal(u, "next offset", call("read_file", mcpArguments{Sandbox: box, Path: "big"}).NextOffset, 32<<10)
		testbed.Contains(u, call("exec", mcpArguments{Sandbox: box, Command: "rm big; sleep 99", Timeout: 1}).Error, "timed out")
		kill()

		connect()
		notes := func(box string) string { return call("read_file", mcpArguments{Sandbox: box, Path: "notes"}).Content }
		testbed.Equal(u, "listed", call("list", mcpArguments{}).Items[0].ID, box)
		testbed.Equal(u, "after a restart", notes(box), "one\ntwo\n")
		testbed.Equal(u, "diff", call("diff", mcpArguments{Sandbox: box}).Diff, "added /workspace/notes\n")
		testbed.Contains(u, call("diff", mcpArguments{Sandbox: box, From: "good", Patch: true}).Diff, " one\n+two\n")
		fork := call("fork", mcpArguments{Sandbox: box}).Sandbox
		call("rollback", mcpArguments{Sandbox: box, Step: "good"})
		testbed.Equal(u, "rolled back, and its fork", notes(box)+notes(fork), "one\none\ntwo\n")
		testbed.Contains(u, try("rollback", mcpArguments{Sandbox: box, Step: "god"}).refusal, `did you mean "good"`)
		call("remove", mcpArguments{Sandbox: fork})
		testbed.Contains(u, try("exec", mcpArguments{Sandbox: fork, Command: "true"}).refusal, "no sandbox")
		testbed.Check(u, session.Close())
		u.wantNothingLeft(box, backend)
	})
}

func TestMCPOutlivesMalformedLines(t *testing.T) {
	t.Parallel()
	cmd := newUser(t).command("mcp", "--image", "host", "--backend", "fake")
	in, err := cmd.StdinPipe()
	testbed.Check(t, err)
	out, err := cmd.StdoutPipe()
	testbed.Check(t, errors.Join(err, cmd.Start()))
	replies := bufio.NewReader(out)
	for _, c := range [][2]string{{"{oops", "-32700"}, {"[1]", "-32600"}, {`{"jsonrpc":"2.0","id":7,"method":"ping"}`, `"id":7`}} {
		fmt.Fprintln(in, c[0])
		reply, err := replies.ReadString('\n')
		testbed.Check(t, err)
		testbed.Contains(t, reply, c[1])
	}
	testbed.Check(t, errors.Join(in.Close(), cmd.Wait()))
}
