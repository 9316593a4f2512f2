package testbed

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// OrdinaryID is the user and group ID of an Ordinary.
const OrdinaryID = 54321

// Ordinary is a user without privileges. It has an account only in the mount
// namespaces of its own commands, so the machine's stays as it is.
type Ordinary struct {
	// Home is a directory of its own.
	Home string
	// Prefix goes before a command, to run it as this user.
	Prefix []string
}

// NewOrdinary makes a user, with subordinate IDs or without. It takes the machine's own root.
func NewOrdinary(t testing.TB, subordinate bool) Ordinary {
	t.Helper()
	dir, err := os.MkdirTemp("/var/tmp", "belay-user-") //nolint:usetesting // no other user can enter a test's own
	Check(t, err)
	t.Cleanup(func() { Check(t, os.RemoveAll(dir)) })
	o := Ordinary{Home: filepath.Join(dir, "home")}
	Check(t, os.Chmod(dir, 0o755))
	Check(t, os.Mkdir(o.Home, 0o700))
	Need(t, "root, to play another user", os.Chown(o.Home, 1<<20, OrdinaryID)) // an ID that no user namespace is given
	Check(t, os.Chown(o.Home, OrdinaryID, OrdinaryID))
	ranges := ""
	if subordinate {
		_, err := exec.LookPath("newuidmap")
		Need(t, "newuidmap (the package uidmap)", err)
		ranges = "ordinary:700000:65536\n"
	}
	WriteFiles(t, dir, map[string]string{
		"etc/passwd": fmt.Sprintf("root:x:0:0::/root:/bin/sh\nordinary:x:%d:%[1]d::%s:/bin/sh\n", OrdinaryID, o.Home),
		"etc/subuid": ranges, "etc/subgid": ranges,
	})
	script := fmt.Sprintf(`mount -t overlay -o "lowerdir=$0/etc:/etc" overlay /etc
		exec setpriv --reuid %d --regid %[1]d --clear-groups env HOME="$0/home" TMPDIR="$0/home" "$@"`, OrdinaryID)
	o.Prefix = []string{"unshare", "--mount", "sh", "-ec", script, dir}
	return o
}

// Lend copies programs to where the user can run them, and returns the variable that makes Static use them.
func (o Ordinary) Lend(t testing.TB, programs ...string) (dir, variable string) {
	t.Helper()
	dir = filepath.Join(filepath.Dir(o.Home), "bin")
	Check(t, exec.CommandContext(t.Context(), "install", append([]string{"-D", "-t", dir}, programs...)...).Run())
	return dir, programsEnv + "=" + dir
}
