//go:build slow

package integ

import (
	"context"
	"crypto/rand"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/docker/docker/client"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
)

// daemon is a Docker daemon of the test's own, in namespaces of its own, which it may stop.
type daemon struct {
	*testing.T
	dir     string
	process *exec.Cmd
}

// newDaemon starts one, with more settings as JSON, and points DOCKER_HOST at it.
func newDaemon(t *testing.T, config string) *daemon {
	dir, err := os.MkdirTemp("", "dockerd-") //nolint:usetesting // a test's own directory is too long for sockets
	testbed.Check(t, err)
	d := &daemon{T: t, dir: dir}
	testbed.WriteFiles(t, dir, map[string]string{"daemon.json": config})
	t.Setenv("DOCKER_HOST", "unix://"+filepath.Join(dir, "sock"))
	t.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin")
	t.Cleanup(func() {
		d.stop(syscall.SIGTERM)
		testbed.Check(t, os.RemoveAll(dir))
	})
	d.start()
	return d
}

func (d *daemon) start() {
	// As PID 1, it takes containerd and every container with it, as a machine's restart would.
	d.process = exec.CommandContext(context.Background(), "sh", "-ec", `mount -t proc proc /proc; rm -rf pid exec
		exec dockerd --config-file daemon.json --data-root "$PWD/data" --exec-root "$PWD/exec" --pidfile pid --host "$DOCKER_HOST" \
			--bridge none --iptables=false --shutdown-timeout 1 2>>log`)
	d.process.Dir = d.dir
	d.process.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID | syscall.CLONE_NEWNET, Unshareflags: syscall.CLONE_NEWNS}
	testbed.Need(d, "root, to start a Docker daemon", d.process.Start())
	cli, err := client.NewClientWithOpts(client.FromEnv)
	testbed.Check(d, err)
	defer cli.Close()
	eventually(d.T, "the daemon answers", func() bool { _, err := cli.Ping(d.Context()); return err == nil })
}

func (d *daemon) stop(signal os.Signal) {
	if d.process.Process != nil {
		_ = d.process.Process.Signal(signal)
		_ = d.process.Wait()
	}
}

func TestSlowDaemonRestartsMidStep(t *testing.T) {
	d := newDaemon(t, "{}")
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		u, id := newUser(t), rand.Text()
		u.write(`
version: 1
secrets: [STALL]
sandboxes: {dev: {image: IMAGE}}
steps:
  - {id: first, run: echo first >> log}
  - id: fix
    gate:
      attempts: 1
      do: [{id: edit, run: echo edit >> log}]
      check: [{id: stall, run: echo stalling; sleep $STALL}]
  - {id: last, run: cat log}`)
		u.env = []string{"STALL=" + testbed.UniqueSeconds()}
		running := u.startUntil("stalling", "run", "w.yaml", "--id", id, "--backend", "docker")
		d.stop(signal)
		d.start()
		if status := running.end(nil); status != 3 {
			t.Fatalf("after %v, the exit status is %d\n%s", signal, status, running.stderr)
		}
		testbed.Contains(t, running.stderr.String(), "belay resume "+id)
		u.env = []string{"STALL=0.000001"}
		testbed.Equal(t, "output", u.belay("resume", id), "stalling\nfirst\nedit\n")
		for _, step := range u.show(id).Steps {
			testbed.Equal(t, step.ID, step.Status, engine.Succeeded)
		}
		u.wantNothingLeft(id, "docker")
	}
}

func TestSlowGVisor(t *testing.T) {
	runsc, err := exec.LookPath("runsc")
	testbed.Need(t, "gVisor (the package runsc)", err)
	// Debian's runsc takes every network namespace of a recent kernel for the host's, and refuses it.
	newDaemon(t, `{"runtimes": {
		"shared": {"path": "`+runsc+`", "runtimeArgs": ["--network=none", "--file-access=shared", "--overlay2=none"]},
		"apart": {"path": "`+runsc+`", "runtimeArgs": ["--network=none", "--overlay2=root:memory"]}}}`)
	u, id := newUser(t), rand.Text()
	u.write(`
version: 1
sandboxes: {dev: {image: IMAGE, copy: {w.yaml: /workspace/}}}
steps:
  - {id: first, run: "echo first > log; rm /usr/bin/vi; echo 7 > $BELAY_OUTPUT"}
  - {id: wait, approve: Go on}
  - {id: last, if: steps.first.output == 7, run: "cat log; ls . /usr/bin/vi 2>/dev/null; dmesg | grep -o gVisor | uniq"}`)
	testbed.Contains(t, u.fails(3, "run", "w.yaml", "--runtime", "apart"), "do not see each other's writes", "--overlay2=none")
	testbed.Contains(t, u.fails(2, "run", "w.yaml", "--runtime", "shared", "--backend", "local"), "has no runtime shared")
	u.fails(4, "run", "w.yaml", "--id", id, "--runtime", "shared")
	testbed.Equal(t, "output", u.belay("approve", id, "wait"), "first\n.:\nlog\nw.yaml\ngVisor\n")
	testbed.Contains(t, u.belay("shell", id, "first", "--", "dmesg"), "gVisor")
	u.write("{version: 1, sandboxes: {dev: {image: IMAGE}}, steps: [{id: a, run: '[ $BELAY_ATTEMPT = 2 ] || sleep 999', timeout: 5s, retry: {attempts: 2}}]}")
	testbed.Contains(t, u.fails(0, "run", "w.yaml", "--runtime", "shared"), "timed out", "succeeded")
	testbed.Equal(t, "containers", len(dockertest.Containers(t, dockertest.Client(t), "belay")), 0)
}

func TestSlowEndlessOutputIsStopped(t *testing.T) {
	u := newUser(t, "local")
	u.write("{version: 1, sandboxes: {dev: {image: IMAGE}}, steps: [{id: a, run: dd if=/dev/zero bs=1M}]}")
	var stderr strings.Builder
	cmd := u.command("run", "w.yaml")
	cmd.Stderr = &stderr
	_ = cmd.Run()
	testbed.Equal(t, "exit status", cmd.ProcessState.ExitCode(), 1)
	testbed.Contains(t, stderr.String(), "more than 2 GiB of output")
}
