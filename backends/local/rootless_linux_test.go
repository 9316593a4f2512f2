//go:build slow

package local_test

import (
	"crypto/rand"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/opencontainers/cgroups"
	"github.com/opencontainers/cgroups/manager"

	"github.com/belay-run/belay/internal/testbed"
)

// delegate returns a prefix that runs a command in cgroups which belong to the ordinary user, as systemd's are.
func delegate(t *testing.T) []string {
	groups, err := manager.New(&cgroups.Cgroup{Name: "delegated-" + rand.Text(), Resources: &cgroups.Resources{}})
	testbed.Check(t, err)
	testbed.Check(t, groups.Apply(-1))
	t.Cleanup(func() { testbed.Check(t, groups.Destroy()) })
	prefix := []string{"sh", "-ec", `while [ "$1" != -- ]; do
			chown -R 54321:54321 "$1"
			if [ -e "$1/cgroup.subtree_control" ] && [ ! -d /sys/fs/cgroup/unified ]; then mkdir "$1/leaf"; echo $$ > "$1/leaf/cgroup.procs"; else echo $$ > "$1/cgroup.procs"; fi
			shift
		done; shift; exec "$@"`, "sh"}
	for _, p := range groups.GetPaths() {
		prefix = append(prefix, p)
	}
	return append(prefix, "--")
}

// This package's tests run again, as a user who is not root.
func TestSlowWithoutRoot(t *testing.T) {
	self, err := os.Executable()
	testbed.Check(t, err)
	programs := []string{self, testbed.Static(t, "cmd/belay-init"), testbed.Static(t, "internal/testbed/probe")}
	for name, c := range map[string]struct {
		subordinate, cgroups bool
		want                 []string
	}{
		"one ID and no cgroups":       {false, false, []string{"--- SKIP: TestContract/Limits", "commands run as root"}},
		"subordinate IDs and cgroups": {true, true, []string{"--- PASS: TestContract/Limits", "--- PASS: TestContract/Files/Owners"}},
	} {
		t.Run(name, func(t *testing.T) {
			user := testbed.NewOrdinary(t, c.subordinate)
			dir, variable := user.Lend(t, programs...)
			argv := slices.Concat(user.Prefix, []string{filepath.Join(dir, filepath.Base(self)), "-test.v", "-test.parallel=4", "-test.timeout=15m",
				"-test.run=^Test(Contract|HostImage|ImageFiles|Watcher.*|SnapshotsOfAWatchedTree)$"})
			if c.cgroups {
				argv = append(delegate(t), argv...)
			}
			cmd := exec.CommandContext(t.Context(), argv[0], argv[1:]...)
			cmd.Dir, cmd.Env = user.Home, append(os.Environ(), variable, "CI=true")
			out, err := cmd.CombinedOutput()
			if err != nil {
				t.Fatalf("%v\n%s", err, out)
			}
			testbed.Contains(t, string(out), c.want...)
		})
	}
}
