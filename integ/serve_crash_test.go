package integ

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
)

func TestServeSurvivesBeingKilled(t *testing.T) {
	s := newServed(t)
	signals, stall := filepath.Join(s.dir, "signals"), testbed.UniqueSeconds()
	const untilTold = "echo before; until [ -e /signals/go ]; do sleep 0.02; done; echo after; exit 42"
	s.docker("network", "create", "net")
	s.docker("run", "-d", "--name", "stays", "--network", "net", "-p", "127.0.0.1::80", "-v", "data:/w", "bb", "sh", "-c", "echo page > /w/index.html; httpd -h /w; echo up; exec sleep "+stall)
	s.docker("run", "-d", "--name", "exits", "-v", signals+":/signals", "bb", "sh", "-c", untilTold, "exits"+stall)
	s.docker("run", "-d", "--name", "leaves", "--rm", "-v", signals+":/signals", "bb", "sh", "-c", untilTold, "exits"+stall)
	s.docker("run", "-d", "--name", "returns", "--restart", "always", "bb", "sleep", "600")
	s.docker("run", "-d", "--name", "stopped", "--restart", "unless-stopped", "bb", "sleep", "600")
	s.docker("run", "-d", "--name", "paused", "bb", "sleep", "600")
	s.docker("create", "--name", "new", "bb")
	s.docker("kill", "stopped")
	s.docker("pause", "paused")
	eventually(t, "it is up", func() bool { return s.docker("logs", "stays") == "up" })
	before, published := s.docker("inspect", "stays"), "http://"+s.docker("port", "stays", "80")
	states := func() string { return s.docker("ps", "-a", "--format", "{{.Names}}={{.State}}") }

	s.server.end(syscall.SIGKILL)
	testbed.WriteFiles(t, signals, map[string]string{"go": ""})
	eventually(t, "two have exited", func() bool { return len(processesWith("exits"+stall)) == 0 })
	testbed.Equal(t, "the page, with no server", fetch(t, published), "200 page\n")
	s.start()
	eventually(t, "one has removed itself", func() bool { return !strings.Contains(states(), "leaves") })
	testbed.Equal(t, "states", states(), "new=created\npaused=paused\nstopped=exited\nreturns=running\nexits=exited\nstays=running")
	testbed.Equal(t, "the one that stayed", s.docker("inspect", "stays"), before)
	testbed.Equal(t, "the one that exited", s.docker("wait", "exits")+" "+s.docker("logs", "exits"), "42 before\nafter")
	testbed.Equal(t, "its page, by name", s.docker("run", "--rm", "--network", "net", "bb", "wget", "-qO-", "stays"), "page")

	// With the keeper gone too, as after a power cut, nobody has seen how they ended.
	keeper, err := strconv.Atoi(strings.Split(processesWith("belay-keeper\x00" + s.home)[0], "/")[2])
	testbed.Check(t, err)
	s.server.end(syscall.SIGKILL)
	testbed.Check(t, syscall.Kill(keeper, syscall.SIGKILL))
	eventually(t, "the container has followed", func() bool { return len(processesWith(stall)) == 0 })
	s.start()
	testbed.Contains(t, s.docker("inspect", "-f", "{{.State.Status}} {{.State.ExitCode}} {{.State.Error}}", "stays"), "exited -1 its exit status is unknown")
	testbed.Equal(t, "the one whose exit was seen", s.state("exits"), "exited 42")
	eventually(t, "its policy has restarted one", func() bool { return s.state("returns") == "running 0" })
	s.docker("start", "stays", "paused")
	testbed.Equal(t, "its volume", s.docker("exec", "stays", "cat", "/w/index.html"), "page")
}

// The store is of the first format, and is never written again.
func TestServeOpensTheGoldenStore(t *testing.T) {
	t.Parallel()
	u := newUser(t, "local")
	testbed.Check(t, os.CopyFS(u.home, os.DirFS("testdata/golden/api-v1")))
	u.belay("gc")
	u.belay("verify")
	s := serve(u)
	testbed.Equal(t, "containers", s.docker("ps", "-a", "--format", "{{.Names}} {{.Image}} {{.State}} {{.Labels}} {{.Networks}} {{.Mounts}}"), "new notes:1 created  bridge \ndone notes:1 exited a=1 net data")
	testbed.Equal(t, "how one ended", s.docker("wait", "done")+" "+s.docker("logs", "--tail", "1", "done"), "3 second")
	testbed.Equal(t, "the network", s.docker("network", "inspect", "-f", "{{.Internal}} {{(index .IPAM.Config 0).Subnet}}", "net"), "true 10.7.0.0/24")
	testbed.Contains(t, s.docker("cp", "done:/", "-"), "of the image", "of the container", "of the volume")
	s.docker("run", "--rm", "--network", "net", "-v", "data:/data", "bb", "grep", "volume", "/data/file")
}

func TestServeGuardsItsDoors(t *testing.T) {
	s := newServed(t)
	info, err := os.Stat(s.socket)
	testbed.Check(t, err)
	testbed.Equal(t, "the socket's mode", info.Mode().Perm(), 0o600)
	testbed.WriteFiles(t, s.dir, map[string]string{"file": "mine"})
	testbed.Contains(t, s.fails(3, "serve", "--socket", s.socket), "listening on", "already")
	testbed.Contains(t, s.fails(3, "serve", "--socket", s.socket+"2"), "another server is using")
	testbed.Contains(t, s.fails(2, "serve", "--socket", "file"), "not a socket")
	testbed.Contains(t, s.fails(2, "serve", "--listen", "127.0.0.1:0"), "only with mutual TLS")

	ours, theirs := testbed.NewAuthority(t), testbed.NewAuthority(t)
	server, log := s.startServer("serving", "serve", "--backend", "fake", "--listen", "127.0.0.1:0", "--tls-cert", ours.Cert, "--tls-key", ours.Key, "--tls-client-ca", ours.CA)
	defer server.end(syscall.SIGTERM)
	host := dockertest.Decode[struct{ Host string }](t, log.String()).Host
	testbed.Equal(t, "with a certificate", s.docker("-H", host, "--tlsverify", "--tlscacert", ours.CA, "--tlscert", ours.Cert, "--tlskey", ours.Key, "run", "-q", "--rm", "alpine", "echo", "hi"), "hi")
	for _, flags := range [][]string{{}, {"--tls"}, {"--tls", "--tlscert", theirs.Cert, "--tlskey", theirs.Key}} {
		s.dockerFails(1, append(flags, "-H", host, "ps")...)
	}
}

func TestServeForAnOrdinaryUser(t *testing.T) {
	t.Parallel()
	s := serve(newOrdinaryUser(t, true))
	s.docker("network", "create", "net")
	s.docker("run", "-d", "--name", "web", "--network", "net", "-u", "7", "-p", "127.0.0.1::8080", "bb", "sh", "-c", "id -u > /tmp/index.html; httpd -p 8080 -h /tmp; echo up; sleep 600")
	eventually(t, "it is up", func() bool { return s.docker("logs", "web") == "up" })
	s.server.end(syscall.SIGKILL)
	s.start()
	testbed.Equal(t, "by name", s.docker("run", "--rm", "--network", "net", "bb", "wget", "-qO-", "web:8080")[:1], "7")
	testbed.Equal(t, "by port", fetch(t, "http://"+s.docker("port", "web", "8080")), "200 7\n")
	testbed.Contains(t, s.docker("run", "--rm", "-m", "64m", "bb", "true"), "limit on memory is not enforced")
}
