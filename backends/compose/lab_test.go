package compose_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/belay-run/belay/backends/compose"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
)

// project is a directory of files, in which IMAGE stands for a busybox image.
type project struct {
	*testing.T
	*compose.Backend
	dir   string
	store *state.Store
	spec  container.ContainerSpec

	mu       sync.Mutex
	warnings []string
}

func newProject(t *testing.T, files map[string]string, opts ...compose.Option) *project {
	p := &project{T: t, dir: filepath.Join(t.TempDir(), "my läb"), store: testbed.Store(t)}
	p.Backend = newBackend(t, p.store.Blobs(), append(opts, compose.WithKey(p.store.Key), compose.WithWarnings(func(m string) {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.warnings = append(p.warnings, m)
	}))...)
	image := testbed.BusyboxLayout(t)
	for name, text := range files {
		files[name] = strings.ReplaceAll(text, ": IMAGE", ": "+image)
	}
	testbed.WriteFiles(t, p.dir, files)
	p.spec = container.ContainerSpec{Service: "app", Compose: &container.Compose{Files: []string{filepath.Join(p.dir, "compose.yaml")}}}
	return p
}

func (p *project) up() container.Handle {
	p.Helper()
	h, err := p.Create(p.Context(), p.spec)
	testbed.Check(p, err)
	return h
}

func (p *project) fork(h container.Handle) container.Handle {
	p.Helper()
	ref, err := p.Snapshot(p.Context(), h)
	testbed.Check(p, err)
	h, err = p.Restore(p.Context(), ref, "")
	testbed.Check(p, err)
	return h
}

func (p *project) want(h container.Handle, service, script, output string) {
	p.Helper()
	h.Service = service
	testbed.Equal(p, script, testbed.Sh(p, p.Backend, h, script), output)
}

func TestLabs(t *testing.T) {
	testbed.UseInit(t)
	for name, test := range map[string]func(*testing.T){
		"RealFiles": realFiles, "OrderAndOneShots": orderAndOneShots, "OneInstant": oneInstant, "Network": labNetwork,
		"HostAccess": hostAccess, "Failures": failures, "BindMountsAreLeftAlone": bindMountsAreLeftAlone,
		"CrashLoop": crashLoop, "RefusedKeys": refusedKeys, "ReplacedKeys": replacedKeys,
		"FailedStartLeavesNothing": failedStartLeavesNothing, "CancelledStartLeavesNothing": cancelledStartLeavesNothing,
	} {
		t.Run(name, func(t *testing.T) {
			testbed.ShortFormIs(t, "RealFiles", "Network", "HostAccess", "CrashLoop", "RefusedKeys", "FailedStartLeavesNothing")
			t.Parallel()
			test(t)
		})
	}
}

func realFiles(t *testing.T) {
	busybox, err := os.ReadFile(testbed.Busybox(t))
	testbed.Check(t, err)
	p := newProject(t, map[string]string{
		"compose.yaml": "\ufeff" + strings.ReplaceAll(`
include: [more/compose.yaml]
services:
  app:
    extends: {file: base.yaml, service: base}
    build: {context: app, args: {STAMP: built}}
    env_file: app.env
    environment: {FROM_DOTENV: "${WORD}", DOLLAR: "$$HOME", TOKEN: "<${TOKEN}>", OVERRIDDEN: "no"}
    configs: [{source: settings, target: /etc/settings}, inline]
    secrets: [password]
  wanted: {image: IMAGE, command: sleep 999, profiles: [on], read_only: true, scale: 2}
  unwanted: {image: absent, profiles: [off]}
configs:
  settings: {file: settings.txt}
  inline: {content: "inline ${WORD}"}
secrets:
  password: {file: password.txt}`, "\n", "\r\n"),
		"override.yaml":     "services: {app: {environment: {OVERRIDDEN: 'yes'}}}",
		"base.yaml":         "services: {base: {working_dir: /srv, environment: {EXTENDED: extended}}}",
		"more/compose.yaml": "services: {included: {image: IMAGE, command: sleep 999}}",
		".env":              "\xff\xfeW\x00O\x00R\x00D\x00=\x00h\x00i\x00\r\x00\n\x00",
		"app.env":           "\ufeffFROM_FILE=file\r\n",
		"settings.txt":      "settings\n", "password.txt": "pa55w0rd\n",
		"app/Dockerfile": `FROM scratch
COPY --chmod=755 busybox /bin/busybox
RUN ["/bin/busybox", "--install", "-s", "/bin"]
ARG STAMP
RUN echo $STAMP > /stamp
CMD ["sleep", "999"]`,
	}, compose.WithSecrets(map[string]string{"TOKEN": `t0"ken`}))
	testbed.Check(t, os.WriteFile(filepath.Join(p.dir, "app", "busybox"), busybox, 0o700))
	p.spec.Compose.Files, p.spec.Compose.Profiles = append(p.spec.Compose.Files, filepath.Join(p.dir, "override.yaml")), []string{"on"}
	h := p.up()
	testbed.Check(t, os.RemoveAll(p.dir))

	for _, h := range []container.Handle{h, p.fork(h)} {
		p.want(h, "", `echo $PWD $EXTENDED $FROM_FILE $FROM_DOTENV $DOLLAR $TOKEN $OVERRIDDEN; cat /stamp /etc/settings /run/secrets/password /inline`,
			"/srv extended file hi $HOME <t0\"ken> yes\nbuilt\nsettings\npa55w0rd\ninline hi")
		p.want(h, "included", "pidof sleep", "1")
		p.want(h, "wanted#2", "pidof sleep", "1")
	}
	h.Service = "unwanted"
	_, err = p.CaptureFiles(t.Context(), h, []string{"/stamp"})
	testbed.WantErr(t, err, container.ErrInvalid, `no service "unwanted"`)
	testbed.NotStored(t, p.store.Dir(), "pa55w0rd")
}

func orderAndOneShots(t *testing.T) {
	p := newProject(t, map[string]string{"compose.yaml": `
x-service: &service {image: IMAGE, volumes: [shared:/shared]}
services:
  db:
    <<: *service
    command: sh -c 'echo db sees $$(cat /shared/row /own) >> /shared/log; sleep 1; touch /dev/shm/up; exec sleep 999'
    healthcheck: {test: test -e /dev/shm/up, interval: 100ms, retries: 1, start_period: 5m}
  migrate:
    <<: *service
    command: sh -c 'echo migrate >> /shared/log; echo done > /result'
    depends_on: {db: {condition: service_healthy}}
  app:
    <<: *service
    command: sh -c 'echo app >> /shared/log; exec sleep 999'
    depends_on: {migrate: {condition: service_completed_successfully}}
volumes: {shared: {name: a-fixed-name}}`})
	h := p.up()
	p.want(h, "app", "echo row > /shared/row; cat /shared/log", "db sees\nmigrate\napp")
	p.want(h, "db", "echo own > /own", "")
	fork := p.fork(p.fork(h))
	p.want(fork, "app", "tail -n +4 /shared/log", "db sees row own\napp\ndb sees row own\napp")
	p.want(fork, "migrate", "cat /result", "done")
	p.want(h, "app", "wc -l < /shared/log", "3")
}

// The follower copies what the leader has written, so in no instant is it ahead.
func oneInstant(t *testing.T) {
	p := newProject(t, map[string]string{"compose.yaml": `
services:
  app: {image: IMAGE, volumes: [shared:/shared], command: sh -c 'test -e /n && exec sleep 999; while :; do wc -l < /shared/z >> /n; done'}
  leader: {image: IMAGE, volumes: [shared:/shared], command: sh -c 'test -e /shared/z && exec sleep 999; while :; do echo >> /shared/z; usleep 200; done'}
volumes: {shared: {}}`})
	h := p.up()
	p.want(h, "app", "head -c 9000000 /dev/urandom > /m", "")
	p.want(p.fork(h), "app", `[ "$(tail -n 1 /n)" -le "$(wc -l < /shared/z)" ] && echo consistent`, "consistent")
}

func labNetwork(t *testing.T) {
	p := newProject(t, map[string]string{"compose.yaml": `
services:
  app: {image: IMAGE, command: sleep 999}
  web: {image: IMAGE, command: httpd -f -h /etc, container_name: fixed, ports: ["8080:80"]}`})
	closed := p.up()
	p.want(closed, "app", "wget -qO- http://web/group http://fixed/group | grep -c root", "2")
	// No route leads out, and the host has no address on the lab's network.
	p.want(closed, "app", `! arping -c 1 -w 1 -I eth0 $(ip route | awk '/scope link/ { sub(/0\/.*/, 1, $1); print $1 }') | grep -i reply`, "")

	p.spec.Network.Mode = container.NetworkFull
	p.up()
	p.want(p.up(), "app", "ip route | grep -c default", "1")
	testbed.Contains(t, strings.Join(p.warnings, "\n"), "container_name fixed", "ports are not published", "port 80/tcp is published at 127.0.0.1:")
}

func hostAccess(t *testing.T) {
	outside := t.TempDir()
	p := newProject(t, map[string]string{"compose.yaml": fmt.Sprintf(`
services:
  app:
    image: IMAGE
    privileged: true
    pid: host
    network_mode: host
    cap_add: [SYS_ADMIN, NET_ADMIN]
    env_file: ../outside.env
    volumes: ["%s/docker.sock:/s", "./link:/a", "..:/b", "./inside:/c", "disk:/d"]
volumes: {disk: {driver_opts: {type: none, o: bind, device: %[1]s}}}`, outside)})
	testbed.Check(t, os.Symlink(outside, filepath.Join(p.dir, "link")))
	_, err := p.Create(t.Context(), p.spec)
	testbed.WantErr(t, err, compose.ErrHostAccess, "service app: privileged", "pid: host", "network_mode: host", "cap_add: SYS_ADMIN",
		"Docker socket", "link is outside", filepath.Dir(p.dir)+" is outside", "outside.env", "volume disk: driver_opts")
	if strings.Contains(err.Error(), "NET_ADMIN") || strings.Contains(err.Error(), "inside") {
		t.Errorf("refused too much: %v", err)
	}

	testbed.WriteFiles(t, outside, map[string]string{"file": "outside"})
	p = newProject(t, map[string]string{"compose.yaml": "services: {app: {image: IMAGE, volumes: ['" + outside + ":/mnt']}}"}, compose.WithHostAccess())
	p.want(p.up(), "app", "cat /mnt/file", "outside")
}

func bindMountsAreLeftAlone(t *testing.T) {
	p := newProject(t, map[string]string{"compose.yaml": "services: {app: {image: IMAGE, volumes: [./src:/app/src]}}", "src/file": "mine"})
	h := p.up()
	p.want(h, "app", "echo new > /app/src/new", "")
	_, err := p.Snapshot(t.Context(), h)
	testbed.Check(t, err)
	testbed.NotStored(t, p.store.Dir(), "app/src")
	p.want(h, "app", "mv /app /moved", "")
	p.want(p.fork(h), "app", "cat /app/src/new", "new")
	data, err := os.ReadFile(filepath.Join(p.dir, "src", "file"))
	if err != nil || !bytes.Equal(data, []byte("mine")) {
		t.Errorf("the host's file: %q, %v", data, err)
	}
}

func failures(t *testing.T) {
	for text, want := range map[string][]string{
		"services: {app: {image: IMAGE, port: 1}}":                                 {"compose.yaml", "port"},
		"services: {web: {image: IMAGE}}":                                          {`no service "app"`},
		"services: {app: {build: .}}":                                              {"the build of app failed", "absent-file"},
		"services: {app: {image: IMAGE, command: sh -c 'echo no config; exit 3'}}": {"service app", "status 3", "no config"},
		`services: {app: {image: IMAGE, depends_on: {db: {condition: service_healthy}}},
  db: {image: IMAGE, command: sh -c 'echo disk full; sleep 999', healthcheck: {test: [CMD, "false"], interval: 200ms}}}`: {"service db", "healthcheck", "disk full"},
	} {
		p := newProject(t, map[string]string{"compose.yaml": text, "Dockerfile": "FROM scratch\nCOPY absent-file /"})
		_, err := p.Create(t.Context(), p.spec)
		testbed.WantErr(t, err, container.ErrInvalid, want...)
	}
}
