//go:build slow

package integ

import (
	"debug/macho"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
)

// shell runs a script that must succeed in the user's directory, with $CHECKOUT set.
func (u *user) shell(script string) string {
	u.Helper()
	checkout, err := filepath.Abs("..")
	testbed.Check(u, err)
	cmd := exec.CommandContext(u.Context(), "sh", "-ec", script)
	cmd.Dir, cmd.Env = u.dir, append(os.Environ(), "CHECKOUT="+checkout)
	out, err := cmd.CombinedOutput()
	if err != nil {
		u.Fatalf("%s: %v\n%s", script, err, out)
	}
	return string(out)
}

// mainJob has an installed belay write a workflow and run it, kills it, and resumes the run.
func (u *user) mainJob(program, backend string) {
	u.Helper()
	u.program, u.env = filepath.Join(u.dir, program), append(u.env, "BELAY_INIT=")
	u.belay("init")
	if backend == "docker" {
		u.shell("sed -i 's|image: host|image: " + testbed.BusyboxLayout(u) + "|' belay.yaml")
	}
	first := u.startUntil("Pitch 2", "run", "--id", "first", "--backend", backend)
	first.end(syscall.SIGKILL)
	testbed.Equal(u, "it lacks belay-init", strings.Contains(first.stderr.String(), "belay-init"), false)
	testbed.Equal(u, "output", u.belay("resume", "first"), "Pitch 1\nPitch 2\nPitch 3\nOff belay, with each pitch in the file once.\n")
	testbed.Contains(u, u.belay("diff", "first", "write", "--patch"), "+On belay, climber?")
}

// packages returns a user, and the package in dist that ends with suffix.
func packages(t *testing.T, suffix string, backends ...string) (*user, string) {
	t.Parallel()
	found, _ := filepath.Glob("../dist/belay_*_" + suffix)
	if len(found) != 1 {
		testbed.Need(t, "the packages (make dist builds them)", os.ErrNotExist)
	}
	u, name := newUser(t, backends...), filepath.Base(found[0])
	testbed.Contains(t, u.shell(`cd "$CHECKOUT/dist"; grep -F `+name+` SHA256SUMS | sha256sum -c`), name+": OK")
	return u, `"$CHECKOUT/dist/` + name + `"`
}

func TestSlowPackagesForLinuxDoTheMainJob(t *testing.T) {
	for arch, emulator := range map[string]string{"amd64": "qemu-x86_64", "arm64": "qemu-aarch64"} {
		// Under an emulator, belay cannot be a sandbox's runtime. It can drive Docker.
		backend := map[bool]string{true: "local", false: "docker"}[arch == runtime.GOARCH]
		try := func(u *user, program string) {
			if arch != runtime.GOARCH {
				_, err := exec.LookPath(emulator)
				testbed.Need(u, emulator+" (the package qemu-user)", err)
				u.through = []string{emulator}
			}
			u.mainJob(program, backend)
		}
		t.Run(arch+".tar.gz", func(t *testing.T) {
			u, file := packages(t, "linux_"+arch+".tar.gz", backend)
			u.shell("mkdir opt; tar -xzf " + file + " -C opt --strip-components=1")
			try(u, "opt/belay")
			testbed.Contains(t, file, "_"+strings.Fields(u.belay("version"))[2]+"_")
		})
		t.Run(arch+".deb", func(t *testing.T) {
			u, file := packages(t, arch+".deb", backend)
			u.shell("mkdir -p root/var/lib/dpkg; PATH=$PATH:/usr/sbin:/sbin dpkg --root=root --log=log --force-not-root --force-architecture --path-include='*' -i " + file)
			try(u, "root/usr/bin/belay")
			testbed.Contains(t, u.shell("cd root/usr/share; zcat man/man1/belay-run.1.gz; cat bash-completion/completions/belay doc/belay/copyright"), "BELAY-RUN", "__complete", "==== github.com/spf13/cobra")
		})
	}
}

func TestSlowPackagesForMacOSHaveTheRightPrograms(t *testing.T) {
	for arch, cpu := range map[string]macho.Cpu{"amd64": macho.CpuAmd64, "arm64": macho.CpuArm64} {
		t.Run(arch, func(t *testing.T) {
			u, file := packages(t, "darwin_"+arch+".tar.gz")
			u.shell("tar -xzf " + file + " --strip-components=1; test -x belay-init-linux-" + arch)
			program, err := macho.Open(filepath.Join(u.dir, "belay"))
			testbed.Check(t, err)
			defer program.Close()
			testbed.Equal(t, "its processor", program.Cpu, cpu)
		})
	}
}

func TestSlowGoInstallFromAClone(t *testing.T) {
	u := newUser(t, "local")
	_, err := os.Stat("../.git")
	testbed.Need(t, "a git checkout", err)
	u.shell(`git -c safe.directory='*' clone -q --depth 1 "file://$CHECKOUT" clone; (cd clone; GOBIN="$OLDPWD/gobin" GOFLAGS= go install ./cmd/...); rm -rf clone`)
	u.mainJob("gobin/belay", "local")
}

func TestSlowAnotherModuleUsesTheLibrary(t *testing.T) {
	u := newUser(t, "local")
	testbed.Contains(t, u.shell(`cp "$CHECKOUT"/integ/testdata/consumer/* "$CHECKOUT/go.sum" .
		go mod init example.com/consumer
		go mod edit -require github.com/belay-run/belay@v0.0.0 -replace "github.com/belay-run/belay=$CHECKOUT"
		BELAY_INIT=`+bin+`/belay-init GOPROXY=off go test -mod=mod -v .`), "--- PASS: TestSnapshotAndRestore")
}
