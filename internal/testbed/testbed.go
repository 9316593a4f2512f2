// Package testbed makes the real parts that tests run against: programs, images and stores.
package testbed

import (
	"debug/elf"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"testing"

	"github.com/belay-run/belay/state"
)

const module = "github.com/belay-run/belay"

// Need skips the test if err says that a part is missing. With CI=true it fails it.
func Need(t testing.TB, part string, err error) {
	t.Helper()
	switch {
	case err == nil:
	case os.Getenv("CI") == "true":
		t.Fatalf("this test needs %s: %v", part, err)
	default:
		t.Skipf("this test needs %s: %v", part, err)
	}
}

// UniqueSeconds returns an argument for sleep that is long, and by which the process can be found.
func UniqueSeconds() string { return strconv.Itoa(1e8 + rand.IntN(9e8)) }

// programsEnv names a directory of programs that are built already: once for all
// packages by scripts/go-test, or for a user who cannot build them.
const programsEnv = "BELAY_TEST_PROGRAMS"

// Programs returns that directory, or nothing if each test is to build what it needs.
func Programs() string { return os.Getenv(programsEnv) }

// Static builds one of this module's programs for a sandbox, and returns its path.
func Static(t testing.TB, pkg string) string {
	t.Helper()
	if dir := Programs(); dir != "" {
		return filepath.Join(dir, path.Base(pkg))
	}
	out := filepath.Join(t.TempDir(), path.Base(pkg))
	build := exec.CommandContext(t.Context(), "go", "build", "-trimpath", "-buildvcs=false", "-ldflags=-s", "-o", out, module+"/"+pkg)
	build.Env = append(os.Environ(), "CGO_ENABLED=0", "GOOS=linux", "GOARCH="+runtime.GOARCH)
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("build %s: %v\n%s", pkg, err, output)
	}
	return out
}

// UseInit builds belay-init for the backends that the test creates.
func UseInit(t testing.TB) {
	t.Helper()
	t.Setenv("BELAY_INIT", Static(t, "cmd/belay-init"))
}

// Busybox returns the path of a statically linked busybox.
func Busybox(t testing.TB) string {
	t.Helper()
	const part = "a static busybox (the package busybox-static)"
	p, err := exec.LookPath("busybox")
	Need(t, part, err)
	program, err := elf.Open(p)
	Need(t, part, err)
	defer program.Close()
	if slices.ContainsFunc(program.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }) {
		Need(t, part, &fs.PathError{Op: "dynamically linked", Path: p, Err: fs.ErrInvalid})
	}
	return p
}

// Store returns an empty store on disk.
func Store(t testing.TB) *state.Store {
	t.Helper()
	store, err := state.Open(t.TempDir())
	Check(t, err)
	t.Cleanup(func() { Check(t, store.Close()) })
	return store
}

// DirSize adds up the sizes of the files below dir.
func DirSize(t testing.TB, dir string) (size int64) {
	t.Helper()
	Check(t, filepath.WalkDir(dir, func(_ string, d fs.DirEntry, err error) error {
		if err != nil || !d.Type().IsRegular() {
			return err
		}
		info, err := d.Info()
		if err == nil {
			size += info.Size()
		}
		return err
	}))
	return size
}
