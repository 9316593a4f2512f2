package rootless

import (
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/testbed"
)

func TestBlockedNamespacesNameTheSetting(t *testing.T) {
	for want, settings := range map[string]map[string]string{
		"AppArmor profile":            {"kernel/apparmor_restrict_unprivileged_userns": "1"},
		"unprivileged_userns_clone=1": {"kernel/apparmor_restrict_unprivileged_userns": "0", "kernel/unprivileged_userns_clone": "0"},
		"operation not permitted":     {},
	} {
		testbed.Contains(t, explainBlocked(unix.EPERM, func(name string) string { return settings[name] }).Error(), want)
	}
}

func TestMappingJoinsTheUsersRanges(t *testing.T) {
	dir := t.TempDir()
	testbed.WriteFiles(t, dir, map[string]string{"subuid": "54321:100000:10\nother:200000:10\n54321:300000:5\n"})
	testbed.Equal(t, "mapping", mapping(filepath.Join(dir, "subuid"), 54321, 77), "0 77 1 1 100000 10 11 300000 5")
	testbed.Equal(t, "without a file", mapping(filepath.Join(dir, "absent"), 54321, 77), "")
}
