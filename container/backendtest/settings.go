package backendtest

import (
	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
)

// settingCases need a shell.
var settingCases = map[string]func(*fixture){"SudoShmAndWorkdir": checkSettings, "WithoutSudo": checkDefaults}

// specForUser is a sandbox whose image has the user app, a directory /app of root's, and a setuid copy of the probe.
func (f *fixture) specForUser(workdir string) container.ContainerSpec {
	setuid := f.probe
	setuid.Name, setuid.Mode = "usr/bin/as-root", 0o4755
	files := testbed.Layer(f, []testbed.File{
		{Name: "app/", Mode: 0o555},
		{Name: "app/roots"},
		{Name: "to-app", Link: "/app"},
		{Name: "to-usr", Link: "usr"},
		setuid,
	})
	image := testbed.Image(f, v1.Config{User: "app"}, f.tools, files)
	return container.ContainerSpec{Name: "box", Image: testbed.Layout(f, image), Workdir: workdir}
}

// gainsRoot prints whether a setuid program can write where only root can.
const gainsRoot = `if as-root socket /root/socket$$ 2>/dev/null; then echo yes; else echo no; fi`

// hasAdmin prints 0 if no set of capabilities in the files that follow it has CAP_SYS_ADMIN, which is bit 21.
const hasAdmin = `bits() { for set in $(awk '/^Cap/ { print $2 }' "$@"); do echo $((0x$set >> 21 & 1)); done | sort -u; }
bits `

const shmKiB = `df -k /dev/shm | awk 'NR == 2 { print $2 }'`

func checkSettings(f *fixture) {
	f.needs(f.caps.Users && (f.caps.Sudo || f.caps.Shm || f.caps.OwnWorkdir), "Sudo, Shm and OwnWorkdir")
	spec := f.specForUser("/to-app")
	spec.Sudo = f.caps.Sudo
	if f.caps.Shm {
		spec.Resources.ShmBytes = 200 << 20
	}
	b := f.create(spec)
	if f.caps.OwnWorkdir {
		b.want("touch new; stat -c '%u:%g %a' . roots", "1234:1234 755\n0:0 644")
		// A restore does not give it away again.
		b.must(container.Cmd{Run: "chown 0:0 /app", User: "root"})
	}
	restored := f.restore(b.snapshot())
	restored.want("stat -c %u .", "0")

	for _, b := range []box{b, restored} {
		if f.caps.Shm {
			b.want(shmKiB, "204800")
		}
		if f.caps.Sudo {
			b.want(gainsRoot, "yes")
			b.want(hasAdmin+"/proc/self/status", "0")
			// Nor does PID 1 keep it, if it needed it to install a seccomp filter.
			if b.sh("grep ^Seccomp: /proc/self/status") == "Seccomp:\t2" {
				b.want(hasAdmin+"/proc/1/task/*/status", "0")
			}
			b.must(container.Cmd{Run: "ping -c 1 -w 30 127.0.0.1", User: "root"})
		}
	}
}

func checkDefaults(f *fixture) {
	f.needs(f.caps.Sudo || f.caps.Shm || f.caps.OwnWorkdir || f.caps.Hostname, "Sudo, Shm, OwnWorkdir and Hostname")
	b := f.create(f.specForUser("/to-usr"))
	if f.caps.Sudo {
		b.want(gainsRoot, "no")
	}
	if f.caps.Shm {
		b.want(shmKiB, "65536")
	}
	if f.caps.OwnWorkdir {
		b.want("stat -c %u /usr", "0")
	}
	if f.caps.Hostname {
		b.want(`grep -cw "$(hostname)" /etc/hosts`, "1")
	}
}
