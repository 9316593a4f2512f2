package integ

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
)

var realBackends = []string{"local", "docker"}

// user is someone with a directory to work in and a store of their own.
type user struct {
	*testing.T
	dir, home string
	env       []string
	// program, if set, is another belay than the tests' own, and through is a command that runs it.
	program string
	through []string
}

func newUser(t *testing.T, backends ...string) *user {
	t.Helper()
	u := &user{T: t, dir: t.TempDir(), home: t.TempDir()}
	for _, backend := range backends {
		if backend == "local" {
			testbed.Need(t, "the local backend", local.Probe(u.home))
		} else {
			dockertest.Client(t)
		}
	}
	return u
}

// onEachBackend runs a test for local and for Docker, side by side.
func onEachBackend(t *testing.T, test func(u *user, backend string)) {
	for _, backend := range realBackends {
		t.Run(backend, func(t *testing.T) {
			t.Parallel()
			test(newUser(t, backend), backend)
		})
	}
}

// write saves the workflow as w.yaml, with IMAGE standing for a busybox image.
func (u *user) write(workflow string) {
	u.Helper()
	if strings.Contains(workflow, "IMAGE") {
		workflow = strings.ReplaceAll(workflow, ": IMAGE", ": "+testbed.BusyboxLayout(u))
	}
	testbed.WriteFiles(u, u.dir, map[string]string{"w.yaml": workflow})
}

func (u *user) command(args ...string) *exec.Cmd {
	args = slices.Concat(u.through, []string{cmp.Or(u.program, filepath.Join(bin, "belay"))}, args)
	cmd := exec.CommandContext(u.Context(), args[0], args[1:]...)
	cmd.Dir, cmd.Env = u.dir, append(append(os.Environ(), "BELAY_HOME="+u.home), u.env...)
	return cmd
}

// try runs belay, and returns its stdout, its stderr and its exit status.
func (u *user) try(args ...string) (stdout, stderr string, status int) {
	u.Helper()
	var out, errs bytes.Buffer
	cmd := u.command(args...)
	cmd.Stdout, cmd.Stderr = &out, &errs
	if err := cmd.Run(); cmd.ProcessState == nil {
		u.Fatal(err)
	}
	return out.String(), errs.String(), cmd.ProcessState.ExitCode()
}

// belay runs a command that must succeed, and returns its stdout.
func (u *user) belay(args ...string) string {
	u.Helper()
	stdout, stderr, status := u.try(args...)
	if status != 0 {
		u.Fatalf("belay %q exited with %d\n%s%s", args, status, stdout, stderr)
	}
	return stdout
}

// fails runs a command that must exit with status, and returns its stderr.
func (u *user) fails(status int, args ...string) string {
	u.Helper()
	stdout, stderr, got := u.try(args...)
	if got != status {
		u.Fatalf("belay %q exited with %d, want %d\n%s%s", args, got, status, stdout, stderr)
	}
	return stderr
}

func (u *user) show(id string) *engine.Run {
	u.Helper()
	run := new(engine.Run)
	testbed.Check(u, json.Unmarshal([]byte(u.belay("show", id, "--json")), run))
	return run
}

// background is a belay process that has been started.
type background struct {
	*exec.Cmd
	stderr *bytes.Buffer
}

// startUntil starts belay, and returns once it has written marker to stdout.
func (u *user) startUntil(marker string, args ...string) background {
	u.Helper()
	b := background{u.command(args...), new(bytes.Buffer)}
	b.Stderr = b.stderr
	stdout, err := b.StdoutPipe()
	testbed.Check(u, errors.Join(err, b.Start()))
	for lines := bufio.NewScanner(stdout); lines.Scan(); {
		if strings.Contains(lines.Text(), marker) {
			go func() { _, _ = io.Copy(io.Discard, stdout) }()
			return b
		}
	}
	u.Fatalf("belay %q ended (%v) without writing %q\n%s", args, b.Wait(), marker, b.stderr)
	return b
}

// end sends a signal, if any, and returns the exit status.
func (b background) end(signal os.Signal) int {
	if signal != nil {
		_ = b.Process.Signal(signal)
	}
	_ = b.Wait()
	return b.ProcessState.ExitCode()
}

// eventually waits for something outside the test's control.
func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// processesWith lists the live processes whose command lines hold marker.
func processesWith(marker string) []string { return processesWhose("cmdline", marker) }

// processesWhose lists the directories in /proc that have marker in the named file.
func processesWhose(file, marker string) (found []string) {
	dirs, _ := filepath.Glob("/proc/[0-9]*")
	for _, dir := range dirs {
		if text, _ := os.ReadFile(filepath.Join(dir, file)); bytes.Contains(text, []byte(marker)) {
			found = append(found, dir)
		}
	}
	return found
}

// sandboxCgroups lists the cgroups of the local sandboxes that the store has now.
func (u *user) sandboxCgroups() (cgroups []string) {
	files, _ := filepath.Glob(filepath.Join(u.home, "sandboxes", "*", "cgroups.json"))
	for _, file := range files {
		var paths map[string]string
		data, err := os.ReadFile(file)
		if len(data) > 0 || err != nil { // else its writer was killed, before it made any
			testbed.Check(u, errors.Join(err, json.Unmarshal(data, &paths)))
		}
		for _, p := range paths {
			cgroups = append(cgroups, p)
		}
	}
	return cgroups
}

// wantNothingLeft looks for containers, sandbox directories, unfinished writes and mounts.
func (u *user) wantNothingLeft(id, backend string) {
	u.Helper()
	if backend == "docker" {
		if left := dockertest.Containers(u, dockertest.Client(u), id); len(left) > 0 {
			u.Errorf("containers are left: %+v", left)
		}
	}
	for _, pattern := range []string{"sandboxes/*", "tmp/*", "cache/*/*.partial"} {
		if left, _ := filepath.Glob(filepath.Join(u.home, pattern)); len(left) > 0 {
			u.Errorf("these are left: %q", left)
		}
	}
	tables, _ := filepath.Glob("/proc/[0-9]*/mountinfo")
	for _, table := range tables {
		if mounts, _ := os.ReadFile(table); bytes.Contains(mounts, []byte(u.home)) {
			u.Errorf("%s has a mount in the store", table)
		}
	}
}

// newOrdinaryUser is newUser for one who is not root, and has no Docker.
func newOrdinaryUser(t *testing.T, subordinate bool) *user {
	account := testbed.NewOrdinary(t, subordinate)
	return &user{
		T: t, dir: account.Home, home: filepath.Join(account.Home, "state"),
		through: account.Prefix, env: []string{"DOCKER_HOST=unix://" + filepath.Join(account.Home, "no.sock")},
	}
}
