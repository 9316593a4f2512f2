package integ

import (
	"bufio"
	"crypto/rand"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/creack/pty"

	"github.com/belay-run/belay/internal/testbed"
)

// sh runs a script on the host, in the user's directory.
func (u *user) sh(script string, args ...string) string {
	u.Helper()
	cmd := u.command()
	cmd = &exec.Cmd{Path: "/bin/sh", Args: append([]string{"sh", "-ec", script, "sh"}, args...), Dir: u.dir, Env: append(cmd.Env, "PATH="+bin+":"+os.Getenv("PATH"))}
	out, err := cmd.CombinedOutput()
	if err != nil {
		u.Fatalf("%s: %v\n%s", script, err, out)
	}
	return strings.TrimSpace(string(out))
}

const travelWorkflow = `
version: 1
sandboxes:
  dev: {image: IMAGE, copy: {./app: /workspace}, env: {WORD: hello}, command: [sh, -c, "echo $WORD; cat text"]}
steps:
  - id: edit
    run: |
      printf 'one\n2\nthree' > text; chmod +x mode; rm -r gone; touch same empty
      rm type; ln -s text type; head -c 3000 /dev/urandom >> binary
      mkdir new; echo x > "new/ä \"b\" c"; ln new/* linked; echo changed >> /etc/group
  - {id: odd, run: touch .wh.text}
  - {id: even, run: rm .wh.text}
`

func TestTimeTravel(t *testing.T) {
	t.Parallel()
	onEachBackend(t, func(u *user, backend string) {
		u.write(travelWorkflow)
		testbed.WriteFiles(u, u.dir, map[string]string{
			"app/text": "one\ntwo\nthree\n", "app/mode": "", "app/gone/file": "x", "app/same": "same", "app/type": "file", "app/binary": "\x00",
		})
		u.belay("run", "w.yaml", "--id", "r", "--backend", backend)

		testbed.Equal(u, "diff", u.belay("diff", "r", "edit"), `M /etc/group
M /workspace/binary
A /workspace/empty
D /workspace/gone/
D /workspace/gone/file
A /workspace/linked
M /workspace/mode
A /workspace/new/
A /workspace/new/ä "b" c
M /workspace/text
M /workspace/type
`)
		u.sh("belay cp r:edit:. want; cd app; belay diff r edit --patch | git apply; diff -r --no-dereference . ../want; test -x mode")

		testbed.Equal(u, "a command's output", u.belay("shell", "r", "edit", "--", "sh", "-c", "echo $WORD; rm text"), "hello\n")
		u.fails(7, "shell", "r", "edit", "--", "sh", "-c", "test -e text && exit 7")
		u.checkTerminal()

		testbed.Contains(u, u.fails(2, "export", "r", "odd", "--output", "odd.tar"), `cannot hold "/workspace/.wh.text"`)
		if backend == "docker" {
			for _, step := range []string{"edit", "even"} {
				testbed.Equal(u, "the image's output", u.sh(`belay export r $1 --output - --tag $2 | docker load >/dev/null
					docker run --rm --network none $2; docker rmi $2 >/dev/null`, step, "test/"+strings.ToLower(rand.Text())), "hello\none\n2\nthree")
			}
		}
	})
}

// checkTerminal uses the shell as a person would: with Ctrl-C, and a window that changes size.
func (u *user) checkTerminal() {
	cmd := u.command("shell", "r", "edit")
	terminal, err := pty.StartWithSize(cmd, &pty.Winsize{Rows: 11, Cols: 77})
	testbed.Check(u, err)
	defer terminal.Close()
	screen := bufio.NewReader(terminal)
	await := func(text string) {
		for seen := ""; !strings.Contains(seen, text); {
			b, err := screen.ReadByte()
			if seen += string(b); err != nil {
				u.Fatalf("the terminal never showed %q, only %q", text, seen)
			}
		}
	}
	send := func(keys string) { _, _ = io.WriteString(terminal, keys) }
	await("# ")
	send("stty size\r")
	await("11 77")
	testbed.Check(u, pty.Setsize(terminal, &pty.Winsize{Rows: 12, Cols: 88}))
	send("until stty size | grep -q 88; do sleep 0.05; done; sh -c 'echo sle''eping; exec sleep 999'\r")
	await("sleeping")
	send("\x03")
	await("# ")
	send("exit 3\r")
	_, _ = io.Copy(io.Discard, screen)
	_ = cmd.Wait()
	testbed.Equal(u, "the shell's exit status", cmd.ProcessState.ExitCode(), 3)
}

func TestExportThroughARegistryAndBack(t *testing.T) {
	u, registry := newUser(t, realBackends...), testbed.NewRegistry(t)
	registry.Login(t)
	u.write("version: 1\nsandboxes: {dev: {image: IMAGE}}\nsteps: [{id: a, run: echo first > /log}]")
	u.belay("run", "w.yaml", "--id", "first", "--backend", "local")
	pushed := strings.TrimSpace(u.belay("export", "first", "a", "--push", registry.Host+"/app:1"))

	// A store that has never seen the image gets its layers from the daemon.
	u.home = t.TempDir()
	u.write("version: 1\nsandboxes: {dev: {image: '" + pushed + "'}}\nsteps: [{id: a, run: echo second >> /log}]")
	u.belay("run", "w.yaml", "--id", "second", "--backend", "docker")
	testbed.Equal(t, "diff", u.belay("diff", "second", "a"), "M /log\n")
	u.belay("export", "second", "a", "--output", "app.tar")
	u.write("version: 1\nsandboxes: {dev: {image: ./app.tar}}\nsteps: [{id: a, run: cat /log}]")
	testbed.Equal(t, "log", u.belay("run", "w.yaml", "--backend", "local"), "first\nsecond\n")
}

const flowWorkflow = `
version: 1
secrets: [STALL]
sandboxes: {dev: {image: IMAGE}}
steps:
  - id: best
    foreach:
      items: [1, 2]
      pick: steps.fix.output.steps.edit
      do:
        - id: fix
          gate:
            do:
              - id: edit
                env: {N: "${{ item }}${{ gate.attempt }}"}
                run: echo $N | tee -a log > "$BELAY_OUTPUT"; echo 'exit 0' > test.sh
            check:
              - {id: test, copy: {test.sh: .}, run: sh test.sh}
  - {id: review, approve: Ship it?}
  - {id: last, run: cat log; ls}
`

func TestKillInsideAGateInsideAFanOut(t *testing.T) {
	t.Parallel()
	onEachBackend(t, func(u *user, backend string) {
		testbed.ShortFormIs(u, "local")
		id := rand.Text()
		u.write(flowWorkflow)
		testbed.WriteFiles(u, u.dir, map[string]string{"test.sh": `touch litter; grep -q '.2' log || exit 1; echo stalling; sleep $STALL`})
		u.env = []string{"STALL=" + testbed.UniqueSeconds()}
		u.startUntil("stalling", "run", "w.yaml", "--id", id, "--backend", backend).end(syscall.SIGKILL)

		u.env = []string{"STALL=0.000001"}
		testbed.Contains(u, u.fails(4, "resume", id), "picked best/1", "Ship it?", "belay approve "+id+" review")
		u.wantNothingLeft(id, backend)
		testbed.Equal(u, "output", u.belay("approve", id, "review"), "21\n22\nlog\ntest.sh\n")
	})
}
