package integ

import (
	"crypto/rand"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/docker/docker/api/types/filters"
	"github.com/docker/docker/api/types/network"
	"github.com/docker/docker/api/types/volume"
	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
)

func TestLabExampleKeepsExactlyTheCommittedRows(t *testing.T) {
	t.Parallel()
	onEachBackend(t, func(u *user, backend string) {
		testbed.ShortFormIs(u, "docker")
		testLabExample(u, backend)
	})
}

// withoutDocker makes sure that a user who is to have the local backend finds no other.
func (u *user) withoutDocker(backend string) {
	if backend == "local" {
		u.env = append(u.env, "DOCKER_HOST=unix://"+filepath.Join(u.dir, "no.sock"))
	}
}

func testLabExample(u *user, backend string) {
	t := u.T
	// The server and its checker are one program, and the checker's package starts no service.
	files := append(testbed.BusyboxFiles(t), testbed.Installed(t, "redis-check-rdb", "redis-cli")...)
	files = append(files, testbed.File{Name: "usr/bin/redis-server", Link: "redis-check-rdb"})
	u.env = []string{"REDIS_IMAGE=" + testbed.Layout(t, testbed.Image(t, v1.Config{}, testbed.Layer(t, files)))}
	u.withoutDocker(backend)
	folder := filepath.Join(u.dir, "lab")
	testbed.Check(t, os.CopyFS(folder, os.DirFS(filepath.Dir(example(t, "lab")))))
	const marker, rows = "not committed yet", "schema\nfirst\nsecond\nslow\n"

	killed, beside := rand.Text(), rand.Text()
	other := u.startUntil(marker, "run", "lab/belay.yaml", "--id", beside)
	u.startUntil(marker, "run", "lab/belay.yaml", "--id", killed).end(syscall.SIGKILL)
	testbed.Equal(t, "the other run's exit status", other.end(nil), 0)
	testbed.Equal(t, "the other run's rows", u.belay("logs", beside, "rows"), rows)

	testbed.Check(t, os.RemoveAll(folder))
	u.env = u.env[1:]
	u.belay("resume", killed)
	testbed.Equal(t, "the backend that auto chose", u.show(killed).Backend, backend)
	testbed.Equal(t, "rows", u.belay("logs", killed, "rows"), rows)
	testbed.Contains(t, u.belay("cp", killed+":first:/data", "-", "--sandbox", "lab:db"), "first")

	if u.wantNothingLeft("(?i)"+killed, backend); backend == "local" {
		testbed.Equal(t, "keepers left", len(processesWith(u.home)), 0)
		return
	}
	cli := dockertest.Client(t)
	named := filters.NewArgs(filters.Arg("name", strings.ToLower(killed)))
	networks, err := cli.NetworkList(t.Context(), network.ListOptions{Filters: named})
	testbed.Check(t, err)
	volumes, err := cli.VolumeList(t.Context(), volume.ListOptions{Filters: named})
	testbed.Check(t, err)
	testbed.Equal(t, "networks and volumes left", len(networks)+len(volumes.Volumes), 0)
}

func TestLabWithoutDocker(t *testing.T) {
	t.Parallel()
	u := newOrdinaryUser(t, true)
	testbed.Check(t, os.CopyFS(filepath.Join(u.dir, "image"), os.DirFS(testbed.BusyboxLayout(t))))
	testbed.WriteFiles(t, u.dir, map[string]string{
		"compose.yaml": "services: {app: {image: ./image, command: [sleep, '600']}, web: {image: ./image, command: 'sh -c \"echo page > /tmp/index.html; httpd -f -h /tmp\"'}}",
		"Dockerfile":   "FROM scratch\n",
	})
	u.write(`{version: 1, sandboxes: {lab: {compose: compose.yaml, service: app}, plain: {image: host}}, steps: [
  {id: a, in: lab, run: wget -qO- web}, {id: b, in: plain, run: echo beside}]}`)
	testbed.Equal(t, "output", u.belay("run", "w.yaml"), "page\nbeside\n")
	testbed.WriteFiles(t, u.dir, map[string]string{"compose.yaml": "services: {app: {build: .}}"})
	testbed.Contains(t, u.fails(2, "run", "w.yaml"), "builds no images")
}

func TestLabMistakes(t *testing.T) {
	t.Parallel()
	u := newUser(t, "docker")
	u.write("version: 1\nsandboxes: {lab: {compose: compose.yaml}}\nsteps:\n  - {id: a, in: lab:ap, run: cat /mnt/file}\n")
	outside := t.TempDir()
	testbed.WriteFiles(t, outside, map[string]string{"file": "outside"})
	testbed.WriteFiles(t, u.dir, map[string]string{"compose.yaml": "services: {app: {image: " + testbed.BusyboxLayout(t) + ", volumes: ['" + outside + ":/mnt']}}"})

	testbed.Contains(t, u.fails(2, "run", "w.yaml", "--backend", "local"), "service app: bind mount "+outside+" is outside")
	testbed.Contains(t, u.fails(2, "run", "w.yaml", "--id", "r"), "service app: bind mount "+outside+" is outside", "belay resume r --allow-host-access")
	testbed.Contains(t, u.fails(2, "resume", "r", "--allow-host-access"), `w.yaml:4:17: the lab has no service "ap"; did you mean "app"?`)
	u.write("version: 1\nsandboxes: {lab: {compose: compose.yaml}}\nsteps: [{id: a, run: cat /mnt/file}]\n")
	testbed.Equal(t, "output", u.belay("run", "w.yaml", "--allow-host-access"), "outside")
}

func TestLabReplicasAndCrashLoops(t *testing.T) {
	testbed.LongOnly(t)
	t.Parallel()
	u := newUser(t, "docker")
	project := func(keys string) {
		testbed.WriteFiles(t, u.dir, map[string]string{"compose.yaml": "services: {web: {image: " + testbed.BusyboxLayout(t) + ", " + keys + "}}"})
	}
	u.write("version: 1\nsandboxes: {lab: {compose: compose.yaml}}\nsteps:\n  - {id: a, run: touch /first}\n  - {id: b, in: 'lab:web#2', run: test -e /first || echo second}\n")
	project(`restart: always, command: ["false"], healthcheck: {test: "false", interval: 1s, retries: 3}`)
	testbed.Contains(t, u.fails(2, "run", "w.yaml", "--id", "loop"), "service web: ", "belay fork loop --from STEP --file")
	project("scale: 2, command: [sleep, '600']")
	testbed.Equal(t, "output", u.belay("fork", "loop", "--from", "a", "--file", "w.yaml"), "second\n")
}

func TestRemoveKeepsARunWhoseContainersAreOutOfReach(t *testing.T) {
	t.Parallel()
	u := newUser(t, "docker")
	u.write("version: 1\nsandboxes: {dev: {image: IMAGE}}\nsteps: [{id: a, run: echo started; sleep 600}]\n")
	id := rand.Text()
	u.startUntil("started", "run", "w.yaml", "--id", id, "--backend", "docker").end(syscall.SIGKILL)
	u.env = []string{"DOCKER_HOST=unix://" + filepath.Join(u.dir, "no.sock")}
	testbed.Contains(t, u.fails(3, "rm", id), "may have left sandboxes", "--force")
	u.env = nil
	u.belay("rm", id)
	u.wantNothingLeft(id, "docker")
}
