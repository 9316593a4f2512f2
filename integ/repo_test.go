package integ

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
)

// inCheckout runs a script in the user's directory, with belay on the PATH, and returns its output, trimmed.
// In the script, "is A B" asserts that two texts are the same, and "no COMMAND" that a command fails.
func (u *user) inCheckout(script string) string {
	u.Helper()
	_, err := exec.LookPath("git")
	testbed.Need(u, "git", err)
	const helpers = `is() { [ "$1" = "$2" ] || { printf 'got:\n%s\nwant:\n%s\n' "$1" "$2"; exit 1; }; }
no() { if "$@"; then echo "did not fail: $*"; exit 1; fi; }
`
	programs := bin
	if u.program != "" {
		programs = filepath.Dir(u.program)
	}
	args := slices.Concat(u.through, []string{"bash", "-euxo", "pipefail", "-c", helpers + script})
	cmd := exec.CommandContext(u.Context(), args[0], args[1:]...)
	cmd.Dir = u.dir
	cmd.Env = u.command().Env
	cmd.Env = append(cmd.Env, "PATH="+programs+":"+os.Getenv("PATH"), "GIT_CONFIG_GLOBAL="+os.DevNull)
	var trace strings.Builder
	cmd.Stderr = &trace
	out, err := cmd.Output()
	if err != nil {
		u.Fatalf("%v\n%s%s", err, trace.String(), out)
	}
	return strings.TrimSpace(string(out))
}

// newCheckout is a script that commits the user's files, and some more.
const newCheckout = `git init -q -b main; git config user.name Ada; git config user.email ada@example.com
mkdir -p app; seq 1 20 > top.txt; seq 1 20 > app/main.py; ln -s main.py app/link
printf '.env\n__pycache__/\n' > .gitignore; echo TOKEN=hush-hush > .env
git add .; git commit -qm first
`

// gitImage returns an image with busybox and the host's git. Its /workspace is root's, and has an older .git.
func gitImage(t testing.TB) string {
	files := slices.Concat(testbed.BusyboxFiles(t), testbed.Installed(t, "git"), []testbed.File{
		{Name: "workspace/.git/refs/heads/main", Content: strings.Repeat("1", 40) + "\n"},
	})
	return testbed.Layout(t, testbed.Image(t, v1.Config{}, testbed.Layer(t, files)))
}

// repoWorkflow goes in the directory app. Its checks run after a restore.
const repoWorkflow = `version: 1
sandboxes:
  dev:
    image: IMAGE
    user: app
    repo: .
    setup: {files: [main.py, ../top.txt], run: "set -e; test -f ../top.txt; mkdir __pycache__; cp main.py __pycache__/built"}
steps:
  - id: look
    run: |
      set -ex
      git diff-index --quiet HEAD
      test "$PWD" = /workspace/app -a ! -e ../.env -a -f __pycache__/built
  - id: fix
    gate:
      do:
        - id: edit
          run: |
            set -ex
            sed -i 's/^2$/two/' main.py ../top.txt
            echo new > ../new.txt
            git add -A
            git commit -qm 'By the agent'
      check:
        - {id: as-owner, run: git diff-index --quiet HEAD && echo spoiled > main.py && git checkout main.py}
        - {id: as-root, user: root, run: git diff-index --quiet HEAD && echo spoiled > main.py}
  - id: rest
    run: echo uncommitted > notes; echo compiled > __pycache__/main.pyc
`

// checkRepoInAndOut takes a checkout through a run and back, from a subdirectory and as a user who is not root.
func checkRepoInAndOut(u *user, backend, image string) {
	u.Helper()
	u.inCheckout("mkdir app; cat > app/belay.yaml <<'END'\n" + strings.Replace(repoWorkflow, "IMAGE", image, 1) + "END\n" + newCheckout + `
		cd app; belay run --id r --backend ` + backend + `
		sed -i 's/^19$/mine/' main.py
		is "$(belay apply r | grep '^[AMD] ' | xargs)" "M app/main.py A app/notes A new.txt M top.txt"
		is "$(grep '[a-z]' main.py | xargs)" "two mine"; no test -e __pycache__; git diff --cached --quiet
		belay apply r --branch work
		is "$(git log --format='%an: %s' work)" "Ada: Uncommitted work of run r, after step rest
Ada: By the agent
Ada: first"
		is "$(find .. ! -user "$(id -u)")" ""`)
}

func TestRepoGoesInAndWorkComesOut(t *testing.T) {
	t.Parallel()
	u := newUser(t, "local")
	u.dir = filepath.Join(u.dir, "checkout")
	testbed.Check(t, os.Mkdir(u.dir, 0o755))
	checkRepoInAndOut(u, "local", gitImage(t))
	testbed.NotStored(t, u.home, "hush-hush")

	// A conflict changes nothing.
	u.inCheckout(`git checkout -q .; git clean -fdq; sed -i 's/^2$/zwei/' top.txt; rm .git/belay-applied`)
	testbed.Contains(t, u.fails(1, "apply", "r"), "nothing was changed", "\n  top.txt\n", "belay apply r rest --branch belay/r")
	testbed.Equal(t, "git status", u.inCheckout("git status --porcelain"), "M top.txt")

	// A patch has the repo's own paths, and no ignored file.
	u.inCheckout(`git checkout -q .; belay diff r rest --all --patch | git apply
		is "$(git status --porcelain --ignored | xargs)" "M app/main.py M top.txt ?? app/notes ?? new.txt !! .env"
		git checkout -q .; git clean -fdq; cd app; belay diff r rest --patch | git apply; test -f notes; rm notes
		belay diff r fix --patch 2>&1 >/dev/null | grep 'which git apply skips here'
		belay diff r rest --patch --dir __pycache__ | grep compiled`)

	// The work finds a checkout that has moved, from inside it or by name.
	u.inCheckout("mv ../checkout ../moved; mkdir ../checkout")
	testbed.Contains(t, u.fails(2, "apply", "r"), "no longer at", "--into")
	u.inCheckout(`belay apply r fix --into ../moved; cd ../moved; test -f new.txt; belay apply r; test -f app/notes`)
}

// TestApplyFindsTheRightFiles uses an image without git.
func TestApplyFindsTheRightFiles(t *testing.T) {
	t.Parallel()
	u := newUser(t, "local")
	u.write(`version: 1
sandboxes:
  dev: {image: IMAGE, repo: .}
  plain: {image: IMAGE}
steps:
  - {id: one, in: dev, run: "sed -i 's/^2$/one/' top.txt; touch temporary"}
  - id: both
    parallel:
      branches:
        a: [{id: write, in: dev, run: touch a}]
        b: [{id: write, in: dev, run: touch b}]
  - id: fix
    gate:
      do:
        - {id: two, in: dev, run: "sed -i 's/^one$/two/' top.txt; rm temporary"}
        - {id: other, in: plain, run: touch other}
      check:
        - {id: spoil, in: dev, run: touch spoiled}
        - {id: hang, in: dev, run: echo hanging; sleep 1000}
`)
	u.inCheckout(newCheckout)
	u.startUntil("hanging", "run", "w.yaml", "--id", "r", "--backend", "local").end(syscall.SIGKILL)
	defer u.belay("rm", "r")
	applies := func(want string, args ...string) {
		t.Helper()
		var applied engine.Applied
		testbed.Check(t, json.Unmarshal([]byte(u.belay(append([]string{"apply", "--json"}, args...)...)), &applied))
		got := applied.Step + ":"
		for _, c := range applied.Changes {
			got += " " + c.Op + " " + c.Path
		}
		testbed.Equal(t, "what was applied", got, want)
	}
	applies("both/a/write: added a added temporary modified top.txt", "r", "both/a/write")
	applies("both/b/write: added b", "r", "both/b/write")
	u.inCheckout("git checkout -q .; git clean -fdq")
	applies("one: added temporary modified top.txt", "r", "one")
	applies("fix/1/other: deleted temporary modified top.txt", "r")
	applies("fix/1/other:", "r")
	testbed.Contains(t, u.fails(2, "apply", "r", "--sandbox", "plain"), "sandbox plain has no repo", "dev")

	// A fork that keeps the sandbox's files keeps its repo. One that starts afresh from a file reads the checkout again.
	u.inCheckout(`git checkout -q .; echo later > later; sed -i 's/echo hanging; sleep 1000/ls/' w.yaml
		sed 's/, repo: .}/}/' w.yaml > ../without.yaml
		belay fork r --from fix --file w.yaml --id kept | no grep later
		belay fork r --from one --file w.yaml --id afresh | grep later
		rm later; belay fork afresh --from one --id recorded | grep later
		belay rm afresh; belay gc; belay verify`)
	applies("fix: modified top.txt", "kept")
	applies("fix:", "recorded")
	testbed.Contains(t, u.fails(2, "fork", "r", "--from", "fix", "--file", "../without.yaml"), "cannot have another repo")
}

// TestCopyOfASubdirectory has the rule for __pycache__ in a .gitignore above what is copied.
func TestCopyOfASubdirectory(t *testing.T) {
	t.Parallel()
	u := newUser(t, "local")
	u.write(`version: 1
sandboxes: {dev: {image: IMAGE, copy: {.: /workspace}}}
steps: [{id: edit, run: "echo 21 >> main.py; echo new > new; echo changed | tee __pycache__/main.pyc a.log kept.log"}]
`)
	out := u.inCheckout(`mkdir app; mv w.yaml app/belay.yaml; ` + newCheckout + `
		cd app; echo '*.log' > .gitignore; touch .env kept.log; git add -f kept.log; mkdir __pycache__; echo old > __pycache__/main.pyc
		belay run --id r --backend local 2>&1
		echo mine > __pycache__/main.pyc
		belay diff r edit --patch | git apply; is "$(tail -qn1 main.py new __pycache__/main.pyc kept.log | xargs)" "21 new mine changed"
		no test -e a.log
		cd ..; belay diff r edit --patch | git apply --reverse; git diff --quiet`)
	testbed.Contains(t, out, "takes files that git ignores: .env, __pycache__/.", "secrets, which snapshots and exported images would keep: .env.")
	testbed.Contains(t, u.fails(2, "apply", "r"), "has no sandbox with a repo")
}

func TestMCPWorksOnARepo(t *testing.T) {
	t.Parallel()
	u := newUser(t, "local")
	u.inCheckout(newCheckout)
	cmd := u.command("mcp", "--image", testbed.BusyboxLayout(t), "--backend", "local", "--repo", "app")
	session, err := mcp.NewClient(&mcp.Implementation{Name: "test"}, nil).Connect(t.Context(), &mcp.CommandTransport{Command: cmd}, nil)
	testbed.Check(t, err)
	defer session.Close()
	call := func(tool string, args mcpArguments) (result mcpResult) {
		t.Helper()
		reply, err := session.CallTool(t.Context(), &mcp.CallToolParams{Name: tool, Arguments: args})
		testbed.Check(t, err)
		text := reply.Content[0].(*mcp.TextContent).Text
		if reply.IsError {
			t.Fatal(text)
		}
		testbed.Check(t, json.Unmarshal([]byte(text), &result))
		return result
	}
	first := call("create", mcpArguments{}).Sandbox
	call("exec", mcpArguments{Sandbox: first, Command: "echo 21 >> main.py"})
	second := call("fork", mcpArguments{Sandbox: first}).Sandbox
	// The files of a command that fails are kept too.
	result := call("exec", mcpArguments{Sandbox: second, Command: "pwd; touch new; cat ../.env"})
	testbed.Equal(t, "the working directory", result.Stdout, "/workspace/app\n")
	testbed.Equal(t, "the status of reading an ignored file", result.ExitCode, 1)
	testbed.Contains(t, u.belay("apply", second), "M app/main.py\nA app/new\n")
}
