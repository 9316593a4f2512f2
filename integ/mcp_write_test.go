package integ

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/belay-run/belay/internal/testbed"
)

func TestMCPWritesAsTheSandboxsUser(t *testing.T) {
	t.Parallel()
	checkMCPWrites(newUser(t, "local"), "local")
}

func checkMCPWrites(u *user, backend string) {
	files := append(testbed.BusyboxFiles(u),
		testbed.File{Name: "srv/"},
		testbed.File{Name: "srv/shared", Content: "old", Mode: 0o666},
		testbed.File{Name: "srv/private", Content: "old"})
	image := testbed.Layout(u, testbed.Image(u, v1.Config{User: "app"}, testbed.Layer(u, files)))
	transport := &mcp.CommandTransport{Command: u.command("mcp", "--image", image, "--backend", backend)}
	session, err := mcp.NewClient(&mcp.Implementation{Name: "test"}, nil).Connect(u.Context(), transport, nil)
	testbed.Check(u, err)
	defer session.Close()

	var box string
	call := func(tool, arguments string) (result mcpResult) {
		if tool != "create" {
			arguments = fmt.Sprintf(`"sandbox": %q, %s`, box, arguments)
		}
		params := &mcp.CallToolParams{Name: tool, Arguments: json.RawMessage("{" + arguments + "}")}
		reply, err := session.CallTool(u.Context(), params)
		if err != nil {
			return mcpResult{refusal: err.Error()}
		}
		text := reply.Content[0].(*mcp.TextContent).Text
		if reply.IsError {
			return mcpResult{refusal: text}
		}
		testbed.Check(u, json.Unmarshal([]byte(text), &result))
		return result
	}
	exec := func(script string) string {
		result := call("exec", fmt.Sprintf(`"command": %q, "timeout_seconds": 60.0`, script))
		testbed.Equal(u, script, result.refusal+result.Error, "")
		return result.Stdout
	}
	box = call("create", "").Sandbox
	exec(`for f in script key target first readonly; do printf old > $f; done
			chmod 755 script; chmod 600 key; chmod 444 readonly; ln -s target link; ln first second; mkfifo pipe`)

	for _, c := range []struct{ arguments, refusal string }{
		{arguments: `"path": "script"`},
		{arguments: `"path": "key", "executable": true`},
		{arguments: `"path": "link"`},
		{arguments: `"path": "first"`},
		{arguments: `"path": "-d/$(x) *"`},
		{arguments: `"path": "/srv/shared"`},
		{arguments: `"path": "/srv/private"`, refusal: "Permission denied"},
		{arguments: `"path": "/srv/d/f"`, refusal: "Permission denied"},
		{arguments: `"path": "readonly"`, refusal: "Permission denied"},
		{arguments: `"path": "-d"`, refusal: "Is a directory"},
		{arguments: `"path": "pipe"`, refusal: "named pipe"},
	} {
		refusal := call("write_file", c.arguments+`, "content": "new"`).refusal
		testbed.Equal(u, c.arguments+" is refused: "+refusal, refusal != "", c.refusal != "")
		testbed.Contains(u, refusal, c.refusal)
	}
	huge := fmt.Sprintf(`"path": "script", "content": %q`, strings.Repeat("x", 16<<20))
	testbed.Contains(u, call("write_file", huge).refusal, "the limit is 16777216")

	// A fork has only what was committed.
	box = call("fork", `"step": ""`).Sandbox
	listing := exec(`for f in script key link target second readonly ./-d/* /srv/*; do
			echo "$(stat -c '%n %A %U' "$f") $(cat "$f")"; done`)
	testbed.Equal(u, "the files", listing, `script -rwxr-xr-x app new
key -rwx--x--x app new
link lrwxrwxrwx app new
target -rw-r--r-- app new
second -rw-r--r-- app new
readonly -r--r--r-- app old
./-d/$(x) * -rw-r--r-- app new
/srv/private -rw-r--r-- root old
/srv/shared -rw-rw-rw- root new
`)
}
