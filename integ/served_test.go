package integ

import (
	"context"
	"errors"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
)

// served is a user with a belay serve, which has busybox as the image bb.
type served struct {
	*user
	rest   *dockertest.REST
	socket string
	server background
}

// logOf is what a process has written so far.
type logOf struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logOf) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logOf) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// startServer starts a belay that runs until it is stopped, and returns once it has logged marker.
func (u *user) startServer(marker string, args ...string) (background, *logOf) {
	u.Helper()
	b, log := background{Cmd: u.command(args...)}, new(logOf)
	b.Cancel, b.Stderr = nil, log // clean-ups need it
	testbed.Check(u, b.Start())
	eventually(u.T, "it has started", func() bool {
		return strings.Contains(log.String(), marker) || strings.Contains(log.String(), "belay: ")
	})
	if !strings.Contains(log.String(), marker) {
		u.Fatalf("belay %q ended (%v)\n%s", args, b.Wait(), log)
	}
	return b, log
}

// shortDir is for sockets, for which a test's own directory is too deep.
func shortDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "s") //nolint:usetesting // as above
	testbed.Check(t, errors.Join(err, os.Chmod(dir, 0o777)))
	t.Cleanup(func() { testbed.Check(t, os.Remove(dir)) })
	return dir
}

func serve(u *user) *served {
	u.Helper()
	_, err := exec.LookPath("docker")
	testbed.Need(u, "the docker command", err)
	s := &served{user: u, socket: filepath.Join(shortDir(u.T), "sock")}
	s.rest = dockertest.NewREST(u, func(ctx context.Context) (net.Conn, error) { return new(net.Dialer).DialContext(ctx, "unix", s.socket) })
	s.start()
	u.Cleanup(func() {
		testbed.Equal(u, "the server's exit status", s.server.end(syscall.SIGTERM), 0)
		eventually(u.T, "the keeper has exited", func() bool { return len(processesWith(u.home)) == 0 })
	})
	u.Cleanup(func() {
		for id := range strings.FieldsSeq(s.docker("ps", "-aq")) {
			s.docker("rm", "-fv", id)
		}
	})
	s.dockerWith(string(testbed.Tar(u, testbed.BusyboxFiles(u)...)), "import", "-c", `CMD ["sh"]`, "-", "bb")
	return s
}

func (s *served) start() { s.server, _ = s.startServer("serving", "serve", "--socket", s.socket) }

// client returns a command that talks to the server.
func (s *served) client(program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(context.WithoutCancel(s.Context()), program, args...)
	cmd.Dir, cmd.Env = s.dir, slices.Concat(os.Environ(), []string{"DOCKER_HOST=unix://" + s.socket, "DOCKER_CONFIG=" + filepath.Join(s.dir, "docker"), "DOCKER_CONTEXT="})
	return cmd
}

// tryDocker returns all the output, trimmed, and the exit status.
func (s *served) tryDocker(stdin string, args ...string) (string, int) {
	cmd := s.client("docker", args...)
	cmd.Stdin = strings.NewReader(stdin)
	out, _ := cmd.CombinedOutput()
	return strings.TrimSpace(string(out)), cmd.ProcessState.ExitCode()
}

func (s *served) dockerWith(stdin string, args ...string) string {
	s.Helper()
	out, status := s.tryDocker(stdin, args...)
	if status != 0 {
		s.Fatalf("docker %q exited with %d\n%s", args, status, out)
	}
	return out
}

func (s *served) docker(args ...string) string {
	s.Helper()
	return s.dockerWith("", args...)
}

func (s *served) dockerFails(status int, args ...string) string {
	s.Helper()
	out, got := s.tryDocker("", args...)
	if got != status {
		s.Fatalf("docker %q exited with %d, want %d\n%s", args, got, status, out)
	}
	return out
}

// state returns a container's status and exit code.
func (s *served) state(name string) string {
	s.Helper()
	return s.docker("inspect", "-f", "{{.State.Status}} {{.State.ExitCode}}", name)
}

// newServed is for a test that runs beside others.
func newServed(t *testing.T) *served {
	t.Helper()
	t.Parallel()
	return serve(newUser(t, "local"))
}
