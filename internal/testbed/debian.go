package testbed

import (
	"os"
	"path/filepath"
	"testing"
)

// Debian returns the path of a Debian root filesystem with git, Python, Node, PostgreSQL, curl, wget, sudo and ping.
// Its user "dev" may use sudo without a password.
func Debian(t testing.TB) string {
	t.Helper()
	return builtImage(t, "debian")
}

// Toolchains is Debian with npm, pip, gcc, Go, cargo and Maven too.
func Toolchains(t testing.TB) string {
	t.Helper()
	return builtImage(t, "toolchains")
}

func builtImage(t testing.TB, name string) string {
	t.Helper()
	image := filepath.Join(binDir(), "images", name+".tar")
	_, err := os.Stat(image)
	Need(t, "a Debian image (scripts/debian-image "+name+" builds it)", err)
	return image
}

// Packages returns the directory with one kind of package for the tests' projects: npm, python, go, cargo or maven.
func Packages(t testing.TB, kind string) string {
	t.Helper()
	dir := filepath.Join(binDir(), "packages", kind)
	_, err := os.Stat(dir + ".stamp")
	Need(t, "packages (scripts/fetch-packages "+kind+" fetches them)", err)
	return dir
}
