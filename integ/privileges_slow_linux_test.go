//go:build slow

package integ

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
)

// powersScript prints what a build can do in its sandbox, on one line.
const powersScript = `
can() { if "$@" >/dev/null 2>&1; then echo yes; else echo no; fi; }
echo "user=$(id -un)" \
	"sudo=$(sudo -n id -un 2>&1 | grep -x root || echo no)" \
	"complaints=$(sudo -n true 2>&1 | grep -c 'resolve host\|audit')" \
	"ping=$(can ping -c 1 -w 30 "$(hostname)")" \
	"shm=$(df -m --output=size /dev/shm | tail -n 1 | tr -dc 0-9)" \
	"writes=$(can touch new)" \
	"name=$(can python3 -c 'import socket; socket.getaddrinfo(socket.gethostname(), 80)')" \
	"af_alg=$(python3 -c 'import socket; socket.socket(socket.AF_ALG, socket.SOCK_SEQPACKET)' 2>&1 |
		grep -q 'Errno \(1\|38\)]' && echo forbidden || echo allowed)" \
	"mounts=$(can sudo -n mount -t tmpfs none /mnt)"
`

const (
	withSudo    = "user=dev sudo=root complaints=0 ping=yes shm=300 writes=yes name=yes af_alg=forbidden mounts=no\n"
	withoutSudo = "user=dev sudo=no complaints=0 ping=no shm=64 writes=yes name=yes af_alg=forbidden mounts=no\n"
)

// powersWorkflow runs the script in a new sandbox, and then in a restored one. Debian has /srv as
// root's. Its package gives ping a file capability, which an image may have lost.
func powersWorkflow(image, settings string) string {
	return fmt.Sprintf(`
version: 1
sandboxes:
  dev: {image: %q, workdir: /srv, copy: {powers.sh: /tmp/}, %s}
steps:
  - {id: as-shipped, user: root, run: setcap cap_net_raw+ep /usr/bin/ping}
  - id: g
    gate:
      do: [{id: live, run: sh /tmp/powers.sh}]
      check: [{id: restored, run: sh /tmp/powers.sh}]
  - {id: last, run: sh /tmp/powers.sh}
`, image, settings)
}

func TestSlowSudoShmWorkdirAndHostname(t *testing.T) {
	image := testbed.Debian(t)
	for name, newOne := range map[string]func(*testing.T) (*user, string){
		"local":              func(t *testing.T) (*user, string) { return newUser(t, "local"), "local" },
		"local without root": func(t *testing.T) (*user, string) { return newOrdinaryUser(t, true), "local" },
		"docker":             func(t *testing.T) (*user, string) { return newUser(t, "docker"), "docker" },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			u, backend := newOne(t)
			const sudo = "user: dev, sudo: true, resources: {shm: 300MiB}"
			u.writeReadable(map[string]string{
				"powers.sh":  powersScript,
				"sudo.yaml":  powersWorkflow(image, sudo),
				"full.yaml":  powersWorkflow(image, sudo+", network: full"),
				"plain.yaml": powersWorkflow(image, "user: dev, network: {allow: [example.test]}"),
				"root.yaml":  strings.Replace(powersWorkflow(image, ""), "sh /tmp/powers.sh", "'true'", 2),
			})
			testbed.Equal(t, "a run", u.belay("run", "sudo.yaml", "--id", "r", "--backend", backend), strings.Repeat(withSudo, 3))
			testbed.Equal(t, "a shell", u.belay("shell", "r", "last", "--", "sh", "/tmp/powers.sh"), withSudo)
			testbed.Equal(t, "a fork without sudo", u.belay("fork", "r", "--from", "last", "--file", "plain.yaml"), withoutSudo)
			// An ordinary user may lack /dev/net/tun, which network: full needs.
			if info, err := os.Stat("/dev/net/tun"); u.through == nil || err == nil && info.Mode()&0o006 == 0o006 {
				testbed.Equal(t, "a fork with a network", u.belay("fork", "r", "--from", "last", "--file", "full.yaml"), withSudo)
			}

			u.belay("run", "root.yaml", "--id", "roots", "--backend", backend)
			testbed.Equal(t, "a fork with a user", u.belay("fork", "roots", "--from", "last", "--file", "sudo.yaml"), withSudo)
		})
	}
}

// writeReadable writes files that an ordinary user can read too.
func (u *user) writeReadable(files map[string]string) {
	testbed.WriteFiles(u, u.dir, files)
	for name := range files {
		testbed.Check(u, os.Chmod(filepath.Join(u.dir, name), 0o644))
	}
}

const powersProject = `
services:
  app:
    image: %q
    command: sleep infinity
    user: dev
    working_dir: /srv
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    %s
  other: {image: %[1]q, command: sleep infinity, network_mode: "service:app"}
`

const powersLab = `
version: 1
sandboxes:
  lab: {compose: compose.yaml, service: app, sudo: true, resources: {shm: 300MiB}, copy: {powers.sh: /tmp/}}
steps:
  - {id: as-shipped, user: root, run: setcap cap_net_raw+ep /usr/bin/ping}
  - id: g
    gate:
      do: [{id: live, run: sh /tmp/powers.sh}]
      check: [{id: restored, run: sh /tmp/powers.sh}]
  - {id: name, in: "lab:other", run: 'getent hosts "$(hostname)" > /dev/null'}
`

func TestSlowSudoShmWorkdirAndHostnameInALab(t *testing.T) {
	image := testbed.Debian(t)
	onEachBackend(t, func(u *user, backend string) {
		run := []string{"run", "w.yaml", "--backend", backend}
		project := func(more string) {
			u.writeReadable(map[string]string{
				"powers.sh": powersScript, "w.yaml": powersLab, "shared/file": "",
				"compose.yaml": fmt.Sprintf(powersProject, image, more),
			})
		}
		project("network_mode: none")
		testbed.Equal(u, "without a network", u.belay(run...), withSudo+withSudo)

		// The host's directory keeps its owner.
		project("volumes: [./shared:/srv]")
		testbed.Equal(u, "on a bind mount", u.belay(run...), strings.ReplaceAll(withSudo+withSudo, "writes=yes", "writes=no"))
		info, err := os.Stat(filepath.Join(u.dir, "shared"))
		testbed.Check(u, err)
		testbed.Equal(u, "the owner of the host's directory", int(info.Sys().(*syscall.Stat_t).Uid), os.Getuid())

		project("tmpfs: [/dev/shm]")
		testbed.Contains(u, u.fails(2, run...), "service app", "resources.shm cannot be applied")
	})
}
