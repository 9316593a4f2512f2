package integ

import (
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/belay-run/belay/backends/docker"
	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/container/backendtest"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
	"github.com/belay-run/belay/state"
)

func goroot(t *testing.T) string {
	out, err := exec.CommandContext(t.Context(), "go", "env", "GOROOT").Output()
	testbed.Check(t, err)
	return strings.TrimSpace(string(out))
}

// goTree returns Go's source tree or, for the short form, a copy of the parts that treeWorkflow changes.
func goTree(t *testing.T) string {
	whole := filepath.Join(goroot(t), "src")
	if !testing.Short() {
		return whole
	}
	part := t.TempDir()
	for _, dir := range []string{"fmt", "sort", "cmd/compile/internal/abi", "net", "crypto/rsa", "runtime/cgo"} {
		testbed.Check(t, os.CopyFS(filepath.Join(part, dir), os.DirFS(filepath.Join(whole, dir))))
	}
	return part
}

// treeWorkflow stalls in its third step, for as many seconds as the secret STALL says.
const treeWorkflow = `
version: 1
inputs: {tree: {}}
secrets: [STALL]
sandboxes:
  dev: {image: IMAGE, copy: {"${{ inputs.tree }}": /workspace}}
steps:
  - id: edit
    run: echo ran edit; echo '// edited' >> fmt/print.go; ln fmt/print.go linked; chmod 700 sort
  - id: prune
    run: echo ran prune; rm -r cmd/compile net/*.go; mv crypto moved; mkdir crypto; ln -s ../moved crypto/link
  - id: stall
    run: |
      echo once >> linked; rm -r runtime/cgo
      echo stalling; sleep "$STALL"
      echo done >> linked
  - id: sum
    run: |
      find . -print0 | sort -z | xargs -0 stat -c '%n %F %a %u' | sha256sum
      find . -type f -print0 | sort -z | xargs -0 sha256sum | sha256sum
      find . -type f | wc -l; tail -n 3 fmt/print.go
`

func TestKillAndResumeTheGoTree(t *testing.T) {
	t.Parallel()
	tree := "tree=" + goTree(t)
	reference := newUser(t, realBackends...)
	reference.write(treeWorkflow)
	reference.env = []string{"STALL=0.000001"}
	reference.belay("run", "w.yaml", "--id", "unbroken", "--backend", "local", "--input", tree)
	want := reference.belay("logs", "unbroken", "sum")
	testbed.Contains(t, want, "// edited\nonce\ndone\n")

	for _, route := range [][2]string{{"local", "local"}, {"docker", "docker"}, {"local", "docker"}, {"docker", "local"}} {
		t.Run(route[0]+" to "+route[1], func(t *testing.T) {
			testbed.ShortFormIs(t, "local_to_docker", "docker_to_local")
			u, id, stall := newUser(t), rand.Text(), testbed.UniqueSeconds()
			u.write(treeWorkflow)
			u.env = []string{"STALL=" + stall}
			victim := u.startUntil("stalling", "run", "w.yaml", "--id", id, "--backend", route[0], "--input", tree)
			cgroups := u.sandboxCgroups()
			victim.end(syscall.SIGKILL)
			testbed.Equal(t, "status", u.show(id).Status, engine.Crashed)
			eventually(t, "the sandbox follows its owner", func() bool { return len(processesWith(stall)) == 0 })

			testbed.Check(t, os.Remove(filepath.Join(u.dir, "w.yaml")))
			u.env = []string{"STALL=0.000001"}
			testbed.Equal(t, "output", u.belay("resume", id, "--backend", route[1]), "stalling\n"+want)
			u.wantNothingLeft(id, "docker")
			for _, cgroup := range cgroups {
				if _, err := os.Stat(cgroup); err == nil {
					t.Errorf("%s is left", cgroup)
				}
			}
		})
	}
}

const stallWorkflow = `
version: 1
secrets: [STALL]
sandboxes: {dev: {image: IMAGE}}
steps:
  - {id: first, run: echo first >> log}
  - {id: stall, run: "echo stall >> log; trap '' TERM; echo stalling; sleep $STALL"}
  - {id: last, run: cat log}
`

func TestStopping(t *testing.T) {
	t.Parallel()
	onEachBackend(t, func(u *user, backend string) {
		id, stall := rand.Text(), testbed.UniqueSeconds()
		u.write(stallWorkflow)
		u.env = []string{"STALL=" + stall}
		stopped := func(b background, signal os.Signal, want engine.Status) {
			testbed.Equal(u, "exit status", b.end(signal), 130)
			testbed.Contains(u, b.stderr.String(), "To continue: belay resume "+id)
			testbed.Equal(u, "status", u.show(id).Status, want)
			testbed.Equal(u, "processes", fmt.Sprint(processesWith(stall)), "[]")
			u.wantNothingLeft(id, backend)
		}
		running := u.startUntil("stalling", "run", "w.yaml", "--id", id, "--backend", backend)
		testbed.Contains(u, u.fails(3, "resume", id), "held by another process", "belay cancel "+id)
		testbed.Contains(u, u.fails(3, "rm", id), "held by another process")
		follower := u.startUntil("stalling", "logs", "-f", id, "stall")
		stopped(running, syscall.SIGINT, engine.Interrupted)
		testbed.Equal(u, "the follower's exit status", follower.end(nil), 0)

		running = u.startUntil("stalling", "resume", id)
		testbed.Contains(u, u.belay("cancel", id), "is cancelled")
		stopped(running, nil, engine.Cancelled)

		u.env = []string{"STALL=0.000001"}
		testbed.Equal(u, "output", u.belay("resume", id), "stalling\nfirst\nstall\n")
	})
}

// A sandbox that is frozen for a snapshot cannot notice that its owner has died.
func TestResumeRemovesAFrozenSandbox(t *testing.T) {
	t.Parallel()
	onEachBackend(t, func(u *user, backend string) {
		id, stall := rand.Text(), testbed.UniqueSeconds()
		u.write(stallWorkflow)
		u.env = []string{"STALL=" + stall}
		victim := u.startUntil("stalling", "run", "w.yaml", "--id", id, "--backend", backend)
		eventually(u.T, "the step sleeps", func() bool { return len(processesWith(stall)) > 0 })
		for _, cgroup := range u.sandboxCgroups() {
			for file, value := range map[string]string{"freezer.state": "FROZEN", "cgroup.freeze": "1"} {
				if _, err := os.Stat(filepath.Join(cgroup, file)); err == nil && !strings.Contains(cgroup, "unified") {
					testbed.Check(u, os.WriteFile(filepath.Join(cgroup, file), []byte(value), 0))
				}
			}
		}
		if backend == "docker" {
			cli := dockertest.Client(u)
			testbed.Check(u, cli.ContainerPause(u.Context(), dockertest.Containers(u, cli, id+".*-dev-")[0].ID))
		}
		victim.end(syscall.SIGKILL)

		u.env = []string{"STALL=0.000001"}
		u.belay("resume", id)
		testbed.Equal(u, "processes", fmt.Sprint(processesWith(stall)), "[]")
		u.wantNothingLeft(id, backend)
	})
}

func TestSnapshotsMoveBetweenBackends(t *testing.T) {
	t.Setenv("BELAY_INIT", filepath.Join(bin, "belay-init"))
	closing := func(t *testing.T, backend engine.Backend, err error) container.Backend {
		testbed.Check(t, err)
		t.Cleanup(func() { testbed.Check(t, backend.Close()) })
		return backend
	}
	onLocal := func(t *testing.T, blobs state.Blobs) container.Backend {
		backend, err := local.New(newUser(t, "local").home, "test", blobs)
		return closing(t, backend, err)
	}
	onDocker := func(opts ...docker.Option) backendtest.Factory {
		return func(t *testing.T, blobs state.Blobs) container.Backend {
			backend, err := docker.New(dockertest.Client(t), rand.Text(), blobs, opts...)
			return closing(t, backend, err)
		}
	}
	for name, route := range map[string][2]backendtest.Factory{
		"local to Docker": {onLocal, onDocker()}, "local to plain Docker": {onLocal, onDocker(docker.WithPlainAPI())},
		"Docker to local": {onDocker(), onLocal}, "plain Docker to local": {onDocker(docker.WithPlainAPI()), onLocal},
	} {
		t.Run(name, func(t *testing.T) {
			testbed.ShortFormIs(t, "local_to_Docker", "plain_Docker_to_local")
			t.Parallel()
			backendtest.RunPortability(t, route[0], route[1])
		})
	}
}
