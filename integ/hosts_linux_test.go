package integ

import (
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
)

// mount mounts a file system on a new directory, for the length of the test.
func mount(t *testing.T, kind, options string) string {
	t.Helper()
	dir := t.TempDir()
	testbed.Need(t, "the right to mount", syscall.Mount(kind, dir, kind, 0, options))
	t.Cleanup(func() { testbed.Check(t, syscall.Unmount(dir, syscall.MNT_DETACH)) })
	return dir
}

const ordinaryWorkflow = `
version: 1
secrets: [STALL]
sandboxes: {dev: {image: host, resources: {memory: 1GiB, cpus: 1, pids: 99}}}
steps:
  - {id: first, run: "id -u > log; mkdir -m 0 closed; chmod 777 . log; sleep $STALL >/dev/null 2>&1 &"}
  - {id: stall, user: nobody, run: "id -u >> log; echo stalling; sleep $STALL"}
  - {id: last, run: cat log}
`

func TestOrdinaryUser(t *testing.T) {
	t.Parallel()
	for _, subordinate := range []bool{false, true} {
		t.Run(fmt.Sprint("subordinate IDs ", subordinate), func(t *testing.T) {
			t.Parallel()
			u, stall := newOrdinaryUser(t, subordinate), testbed.UniqueSeconds()
			u.write(ordinaryWorkflow)
			report := u.belay("doctor")
			testbed.Contains(t, report, "run on the local backend", "limit on memory is not enforced")
			testbed.Equal(t, "doctor misses subordinate IDs", strings.Contains(report, "/etc/subuid"), !subordinate)

			u.env = append(u.env, "STALL="+stall)
			victim := u.startUntil("stalling", "run", "w.yaml", "--id", "r")
			victim.end(syscall.SIGKILL)
			testbed.Contains(t, victim.stderr.String(), "limit on memory is not enforced", "limit on CPUs is not", "limit on processes is not")
			testbed.Equal(t, "warned of the user", strings.Contains(victim.stderr.String(), "not as nobody"), !subordinate)
			eventually(t, "the sandbox follows its owner", func() bool { return len(processesWith(stall)) == 0 })

			u.env = append(u.env, "STALL=0.000001")
			testbed.Equal(t, "output", u.belay("resume", "r"), "stalling\n0\n"+map[bool]string{true: "65534\n", false: "0\n"}[subordinate])
			u.belay("cp", "r:last:log", "copy")
			info, err := os.Stat(filepath.Join(u.dir, "copy"))
			testbed.Check(t, err)
			testbed.Equal(t, "the copy's owner", info.Sys().(*syscall.Stat_t).Uid, testbed.OrdinaryID)
			u.belay("rm", "r")
			u.belay("gc", "--cache")
			u.wantNothingLeft("r", "local")

			// The demo looks for its files beside itself.
			testbed.Check(t, exec.CommandContext(t.Context(), "sh", "-ec", `cp -r ../scripts ../examples "$0"; ln -s "$1" "$0/bin"`, u.dir, bin).Run())
			demo := append(slices.Clone(u.through), filepath.Join(u.dir, "scripts", "demo"))
			cmd := exec.CommandContext(t.Context(), demo[0], demo[1:]...)
			cmd.Env = append(os.Environ(), u.env...)
			out, err := cmd.CombinedOutput()
			testbed.Contains(t, string(out), "crashed", "run demo succeeded")
			testbed.Check(t, err)
		})
	}
}

func TestSetuidFilesAreOutOfOthersReach(t *testing.T) {
	t.Parallel()
	other, u := testbed.NewOrdinary(t, false), newUser(t, "local")
	// The store is in a directory that is open to all, and not empty, so belay leaves its mode alone.
	u.home = filepath.Dir(other.Home)
	u.write(`{version: 1, secrets: [STALL], sandboxes: {dev: {image: IMAGE}}, steps: [
  {id: make, run: cp /bin/busybox one; chmod 4755 one},
  {id: g, gate: {do: [{id: a, run: "true"}], check: [{id: b, run: "cp -p one two; echo stalling; sleep $STALL"}]}}]}`)
	u.env = []string{"STALL=" + testbed.UniqueSeconds()}
	running := u.startUntil("stalling", "run", "w.yaml")
	defer running.end(syscall.SIGINT)
	find := func(prefix ...string) int {
		argv := slices.Concat(prefix, []string{"find", u.home, "-perm", "-4000"})
		out, _ := exec.CommandContext(t.Context(), argv[0], argv[1:]...).Output() // fails for what it cannot enter
		return strings.Count(string(out), "\n")
	}
	testbed.Equal(t, "setuid files, in the cache and two sandboxes", find(), 3)
	testbed.Equal(t, "those that another user finds", find(other.Prefix...), 0)
}

func TestUnfitHostsAreExplainedAndAutoMovesOn(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		spoil func(*user)
		want  []string
	}{
		"no user namespaces": {func(u *user) {
			// Inside a namespace of its own the test may lower the limit. Its user is root outside, and so reaches Docker.
			u.through = []string{"unshare", "--map-user=1000", "--map-group=1000", "--keep-caps", "sh", "-ec",
				`echo 0 > /proc/sys/user/max_user_namespaces; exec setpriv --inh-caps=-all --ambient-caps=-all "$@"`, "sh"}
		}, []string{"needs user namespaces", "user.max_user_namespaces"}},
		"state on overlayfs": {func(u *user) {
			u.home = filepath.Join(mount(u.T, "overlay", fmt.Sprintf("lowerdir=%s,upperdir=%s,workdir=%s", u.TempDir(), u.TempDir(), u.TempDir())), "home")
		}, []string{"is on overlayfs", "set BELAY_HOME"}},
		"no overlayfs": {func(u *user) { u.through = []string{testbed.Static(u, "internal/testbed/probe"), "nodev"} }, []string{"has no overlayfs", "modprobe overlay"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			u := newUser(t, realBackends...)
			u.write("{version: 1, sandboxes: {dev: {image: IMAGE}}, steps: [{id: a, run: echo ran}]}")
			c.spoil(u)
			testbed.Contains(t, u.fails(3, "run", "w.yaml", "--backend", "local"), c.want...)
			testbed.Contains(t, u.fails(0, "run", "w.yaml", "--id", rand.Text()), "using Docker, since", c.want[0], "succeeded")
		})
	}
}

func TestFullDisk(t *testing.T) {
	t.Parallel()
	u := newUser(t, "local")
	u.write(busyWorkflow)
	u.env = []string{"MARK=" + testbed.UniqueSeconds()}
	u.belay("run", "w.yaml", "--id", "unbroken")
	want := u.belay("logs", "unbroken", "sum")

	// The disk grows by a little after each failure, so it fills up at one point of the run after another.
	disk, random, failures := mount(t, "tmpfs", "size=4k"), seeded(t), 0
	u.home = filepath.Join(disk, "home")
	for size, args := 0, []string{"run", "w.yaml", "--id", "r"}; ; failures++ {
		size += 4 + random.IntN(16+size/testbed.Sized(1, 8))
		testbed.Check(t, syscall.Mount("", disk, "", syscall.MS_REMOUNT, fmt.Sprintf("size=%dk", size)))
		_, stderr, status := u.try(args...)
		if status == 0 {
			break
		}
		if status != 3 || !strings.Contains(stderr, "The disk is full") {
			t.Fatalf("with %d KiB, the exit status is %d\n%s", size, status, stderr)
		}
		if _, err := os.Stat(filepath.Join(u.home, "runs", "r")); err == nil {
			args = []string{"resume", "r"}
		}
	}
	t.Logf("the disk was full %d times", failures)
	testbed.Equal(t, "the final files", u.belay("logs", "r", "sum"), want)
	u.wantNothingLeft("r", "local")

	// Making room needs none.
	testbed.WantErr(t, os.WriteFile(filepath.Join(disk, "filler"), make([]byte, 64<<20), 0o600), syscall.ENOSPC)
	u.belay("verify")
	u.belay("rm", "r")
	_ = os.WriteFile(filepath.Join(disk, "more"), make([]byte, 1<<20), 0o600)
	u.belay("gc")
	testbed.Equal(t, "blobs", u.verdict().Blobs, 0)
}
