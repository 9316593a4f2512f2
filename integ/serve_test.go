package integ

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/creack/pty"
	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/testbed"
)

func TestServeRunsCommands(t *testing.T) {
	s := newServed(t)
	testbed.Equal(t, "output", s.dockerFails(3, "run", "--rm", "-e", "A=b c", "-w", "/new", "-u", "7:8", "-h", "box", "bb", "sh", "-c", "echo $A $PWD $(id -u) $(hostname) $$; exit 3"), "b c /new 7 box 1")
	testbed.Equal(t, "input", s.dockerWith("piped", "run", "--rm", "-i", "bb", "cat"), "piped")
	testbed.Contains(t, s.dockerFails(127, "run", "--rm", "bb", "nope"), "not found")
	testbed.Contains(t, s.dockerFails(126, "run", "--rm", "bb", "/etc"), "permission denied")
	testbed.Equal(t, "all of a flood, with little of it logged", len(s.docker("run", "--rm", "--log-opt", "max-size=4k", "bb", "head", "-c", "20000000", "/dev/zero")), 20_000_000)
	testbed.Equal(t, "containers left", s.docker("ps", "-aq"), "")

	s.docker("create", "-i", "--name", "job", "bb")
	for code := range 2 {
		out, status := s.tryDocker(fmt.Sprint("echo x >> /f; cat /f; exit ", code+4), "start", "-ai", "job")
		testbed.Equal(t, "a turn", fmt.Sprint(out, status), fmt.Sprint([]string{"x", "x\nx"}[code], code+4))
	}

	s.docker("run", "-d", "--init", "--name", "app", "-l", "role=app", "bb", "sh", "-c", "echo one; until [ -e /go ]; do sleep 0.02; done; echo two; trap 'exit 9' TERM; touch /trapped; sleep 600 & wait")
	follower := s.client("docker", "logs", "-f", "app")
	pipe, err := follower.StdoutPipe()
	testbed.Check(t, errors.Join(err, follower.Start()))
	logs := bufio.NewReader(pipe)
	readUntil(t, logs, "one\n")
	testbed.Equal(t, "an exec", s.dockerWith("in", "exec", "-i", "-u", "7", "-e", "B=1", "app", "sh", "-c", "cat; echo $B $(id -u)"), "in1 7")
	testbed.Contains(t, s.dockerFails(127, "exec", "app", "nope"), "not found")
	s.docker("exec", "-d", "app", "touch", "/go")
	readUntil(t, logs, "two\n")
	s.docker("exec", "app", "sh", "-c", "until [ -e /trapped ]; do sleep 0.02; done")
	testbed.Equal(t, "filtered", s.docker("ps", "-a", "--filter", "label=role=app", "--filter", "status=running", "--format", "{{.Names}}"), "app")
	testbed.Contains(t, s.docker("top", "app"), "PID", "echo one")
	testbed.Contains(t, s.docker("stats", "--no-stream", "--format", "{{.Name}} {{.MemUsage}}", "app"), "app ", "iB / ")
	s.docker("pause", "app")
	testbed.Contains(t, s.dockerFails(1, "exec", "app", "true"), "paused")
	s.docker("stop", "app")
	testbed.Check(t, follower.Wait())
	testbed.Equal(t, "after TERM", s.state("app"), "exited 9")
	testbed.Equal(t, "the tail", s.docker("logs", "--tail", "1", "app"), "two")

	s.docker("run", "-d", "--name", "deaf", "bb", "sleep", "600")
	s.docker("stop", "-t", "1", "deaf")
	testbed.Equal(t, "after KILL", s.state("deaf"), "exited 137")
}

func TestServeConfines(t *testing.T) {
	s := newServed(t)
	const powers = "grep -E '^(CapEff|NoNewPrivs|Seccomp):' /proc/self/status | cut -f2 | xargs"
	testbed.Equal(t, "by default", s.docker("run", "--rm", "bb", "sh", "-c", powers), "00000000a80425fb 0 2")
	testbed.Equal(t, "as asked", s.docker("run", "--rm", "--cap-drop", "all", "--cap-add", "kill", "--security-opt", "no-new-privileges", "bb", "sh", "-c", powers), "0000000000000020 1 2")
	testbed.Contains(t, s.docker("run", "--rm", "--security-opt", "apparmor=strict", "bb", "true"), "WARNING: SecurityOpt apparmor is stored but not enforced")
	testbed.Contains(t, s.dockerFails(1, "run", "--rm", "--read-only", "--tmpfs", "/t", "bb", "sh", "-c", "touch /t/f && echo tmpfs; touch /f"), "tmpfs", "Read-only")
	if !strings.Contains(s.docker("create", "--name", "hog", "-m", "16m", "bb", "tail", "/dev/zero"), "WARNING") {
		s.dockerFails(137, "start", "-a", "hog")
		testbed.Equal(t, "out of memory", s.docker("inspect", "-f", "{{.State.OOMKilled}}", "hog"), "true")
	}
}

func readUntil(t *testing.T, r *bufio.Reader, marker string) {
	t.Helper()
	for seen := []byte{}; !strings.HasSuffix(string(seen), marker); {
		next, err := r.ReadByte()
		if seen = append(seen, next); err != nil {
			t.Fatalf("%v before %q, after %q", err, marker, seen)
		}
	}
}

func TestServeOnATerminal(t *testing.T) {
	s := newServed(t)
	// session resizes a shell's terminal, and leaves with keys.
	session := func(keys string, args ...string) int {
		cmd := s.client("docker", args...)
		terminal, err := pty.StartWithSize(cmd, &pty.Winsize{Rows: 11, Cols: 77})
		testbed.Check(t, err)
		defer terminal.Close()
		// The client listens for changes of size only some time after the session has begun, so it is told again.
		var reminder sync.WaitGroup
		defer reminder.Wait()
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		reminder.Go(func() {
			for ctxio.Sleep(ctx, 200*time.Millisecond) == nil {
				_ = cmd.Process.Signal(syscall.SIGWINCH) // it may have exited
			}
		})
		screen := bufio.NewReader(terminal)
		for _, size := range []pty.Winsize{{Rows: 11, Cols: 77}, {Rows: 12, Cols: 88}} {
			testbed.Check(t, pty.Setsize(terminal, &size))
			fmt.Fprintf(terminal, "until [ \"$(stty size)\" = '%d %d' ]; do sleep 0.02; done; echo sized$((%[1]d))\n", size.Rows, size.Cols)
			readUntil(t, screen, fmt.Sprint("sized", size.Rows))
		}
		stop()
		fmt.Fprint(terminal, keys)
		_, _ = io.Copy(io.Discard, screen) // ends with EIO
		_ = cmd.Wait()
		return cmd.ProcessState.ExitCode()
	}
	testbed.Equal(t, "run's exit status", session("exit 5\n", "run", "--rm", "-it", "bb"), 5)
	session("\x10\x11", "run", "-it", "--name", "shell", "bb")
	testbed.Equal(t, "after detaching", s.state("shell"), "running 0")
	testbed.Equal(t, "exec's exit status", session("exit 6\n", "exec", "-it", "shell", "sh"), 6)
	session("\x18x", "exec", "-it", "--detach-keys", "ctrl-x,x", "shell", "sh", "-s", "left-behind")
	testbed.Contains(t, s.docker("top", "shell"), "left-behind")
	testbed.Equal(t, "attach's exit status", session("exit 7\n", "attach", "shell"), 7)
}

func TestServeFilesAndVolumes(t *testing.T) {
	s := newServed(t)
	outside := testbed.NewOutside(t)
	testbed.WriteFiles(t, s.dir, map[string]string{"in/sub/a": "A", "bound/b": "B"})
	s.docker("create", "--name", "app", "-v", "data:/data", "-v", filepath.Join(s.dir, "bound")+":/bound:ro", "bb",
		"sh", "-c", "cat /in/sub/a /data/sub/a /bound/b; rm /usr/bin/vi; ln -s "+outside.Dir+" /way-out")
	s.docker("cp", "in", "app:/")
	s.docker("cp", "in/.", "app:/data")
	testbed.Contains(t, s.dockerFails(1, "cp", "in", "app:/bound"), "read-only")
	testbed.Equal(t, "output", s.docker("start", "-a", "app"), "AAB")
	s.docker("cp", "app:/data/sub", "out")
	s.docker("cp", "app:/bound/b", "out/renamed")
	copied, err := filepath.Glob(filepath.Join(s.dir, "out", "*"))
	testbed.Check(t, err)
	testbed.Equal(t, "copied out", strings.ReplaceAll(strings.Join(copied, ""), s.dir, ""), "/out/a/out/renamed")
	s.dockerFails(1, "cp", "app:/way-out/secret", "loot")
	s.dockerFails(1, "cp", "in", "app:/way-out/")
	for _, attack := range outside.Attacks() {
		s.tryDocker(string(testbed.Tar(t, attack...)), "cp", "-", "app:/tmp")
	}
	outside.Check(t)
	testbed.Contains(t, s.docker("diff", "app"), "A /in\nA /in/sub\nA /in/sub/a\n", "C /usr\nC /usr/bin\nD /usr/bin/vi\n")

	s.docker("commit", "-c", "CMD cat /in/sub/a; ls /usr/bin/vi /data/sub 2>&1 | wc -l", "app", "changed")
	testbed.Equal(t, "the committed image", s.docker("run", "--rm", "changed"), "A2")
	testbed.Equal(t, "a volume that is shared, and one that is seeded", s.docker("run", "--rm", "--volumes-from", "app", "-v", "seeded:/in", "changed", "cat", "/data/sub/a", "/in/sub/a"), "AA")

	// A workflow sees the image, and gc leaves it alone.
	s.belay("gc", "--cache")
	s.write("{version: 1, sandboxes: {dev: {image: changed}}, steps: [{id: a, run: cat /in/sub/a}]}")
	testbed.Equal(t, "a workflow's output", s.belay("run", "w.yaml", "--backend", "local"), "A")
	s.belay("verify")

	s.docker("rm", "app")
	s.docker("volume", "rm", "data", "seeded")
	for _, pattern := range []string{"containers/*", "records/*", "volumes/*", "trash/*"} {
		if left, _ := filepath.Glob(filepath.Join(s.home, "api", pattern)); len(left) > 0 {
			t.Errorf("these are left: %q", left)
		}
	}
}

func TestServeImages(t *testing.T) {
	s := newServed(t)
	registry := testbed.NewRegistry(t)
	remote := registry.Push(t, "team/app:1", testbed.Image(t, v1.Config{Cmd: []string{"echo", "pulled"}}, testbed.Layer(t, testbed.BusyboxFiles(t))))
	testbed.Contains(t, s.dockerFails(1, "pull", remote), "docker login")
	out, _ := s.tryDocker("wrong", "login", "-u", "user", "--password-stdin", registry.Host)
	testbed.Contains(t, out, "refused this name and password")
	s.dockerWith("password", "login", "-u", "user", "--password-stdin", registry.Host)
	testbed.Contains(t, s.docker("run", "--rm", remote), "Downloaded newer image", "pulled")
	testbed.Contains(t, s.docker("pull", remote), "up to date")

	mine, id := registry.Host+"/mine:2", s.docker("images", "-q", "bb")
	s.docker("tag", "bb", mine)
	testbed.Contains(t, s.docker("push", mine), "2: digest: sha256:")
	s.docker("save", "-o", "both.tar", "bb", remote)
	testbed.Contains(t, s.docker("rmi", "bb", mine, remote), "Untagged: bb:latest", "Deleted: sha256:"+id)
	testbed.Equal(t, "images", s.docker("images", "-q"), "")
	s.belay("gc")
	testbed.Equal(t, "blobs left", testbed.DirSize(t, filepath.Join(s.home, "blobs")), 0)
	s.docker("pull", mine)
	testbed.Equal(t, "what was pushed", s.docker("images", "-q"), id)
	testbed.Equal(t, "loaded", s.docker("load", "-i", "both.tar"), "Loaded image: bb:latest\nLoaded image: "+remote)
	testbed.Equal(t, "a loaded image's output", s.docker("run", "--rm", remote), "pulled")
	testbed.Contains(t, s.dockerFails(1, "load", "-i", "docker/config.json"), "not a tar archive")
	testbed.NotStored(t, s.home, "dXNlcjpwYXNzd29yZA")
}

func TestServeNetworks(t *testing.T) {
	s := newServed(t)
	s.docker("network", "create", "front")
	s.docker("network", "create", "--internal", "back")
	s.docker("run", "-d", "--name", "web", "--network", "front", "--network-alias", "www", "-p", "127.0.0.1::80", "--health-cmd", "wget -qO- localhost", "--health-interval", "20ms", "--health-retries", "999",
		"bb", "sh", "-c", "mkdir /w; echo page > /w/index.html; httpd -f -h /w")
	eventually(t, "it is healthy", func() bool { return s.docker("ps", "-q", "--filter", "health=healthy") != "" })
	published := s.docker("port", "web", "80")
	testbed.Equal(t, "through the published port", fetch(t, "http://"+published), "200 page\n")
	testbed.Contains(t, s.dockerFails(125, "run", "--rm", "-p", published+":80", "bb", "true"), "port is already allocated")

	address := s.docker("inspect", "-f", "{{.NetworkSettings.Networks.front.IPAddress}}", "web")
	reach := func(network string, hosts ...string) string {
		return s.docker(append([]string{"run", "--rm", "--network", network, "bb", "sh", "-c", `for h; do timeout 2 wget -qO- $h 2>/dev/null || echo no; done | xargs`, "sh"}, hosts...)...)
	}
	testbed.Equal(t, "on its network", reach("front", "web", "www", address), "page page page")
	testbed.Equal(t, "on another", reach("back", "web", address), "no no")
	testbed.Equal(t, "in its own namespace", reach("container:web", "localhost"), "page")
	s.docker("network", "connect", "--alias", "db", "back", "web")
	s.docker("rename", "web", "site")
	testbed.Equal(t, "once it has joined", reach("back", "db", "site", "web", "www"), "page page no no")
	s.docker("network", "disconnect", "back", "site")
	testbed.Equal(t, "once it has left", reach("back", "db"), "no")
	s.docker("kill", "site")
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", published)
	testbed.Check(t, err)
	testbed.Check(t, listener.Close())
	s.docker("network", "rm", "front", "back")
}

func TestServeToThePythonSDK(t *testing.T) {
	s := newServed(t)
	const python = "/usr/bin/python3"
	testbed.Need(t, "Docker's SDK for Python", exec.CommandContext(t.Context(), python, "-c", "import docker").Run())
	script, err := os.ReadFile("testdata/sdk.py")
	testbed.Check(t, err)
	out, err := s.client(python, "-c", string(script)).CombinedOutput()
	testbed.Equal(t, "output", string(out), "all as expected\n")
	testbed.Check(t, err)
}
