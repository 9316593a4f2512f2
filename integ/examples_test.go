package integ

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
)

func example(t *testing.T, name string) string {
	file, err := filepath.Abs(filepath.Join("..", "examples", name, "belay.yaml"))
	testbed.Check(t, err)
	return file
}

// cloneExamples gives the user a checkout with all the examples, as the source may not be in one.
func (u *user) cloneExamples() {
	u.Helper()
	testbed.Check(u, os.CopyFS(filepath.Join(u.dir, "examples"), os.DirFS(filepath.Join("..", "examples"))))
	u.inCheckout("git init -q")
}

func TestGoExample(t *testing.T) {
	testbed.LongOnly(t)
	t.Parallel()
	u, root := newUser(t, "local"), goroot(t)
	if !strings.HasPrefix(root, "/usr/") {
		testbed.Need(t, "Go installed below /usr", os.ErrNotExist)
	}
	u.cloneExamples()
	testbed.Contains(t, u.belay("run", "examples/go-test/belay.yaml", "--id", "go", "--input", "goroot="+root), "ok  \texample.com/greet")
	u.belay("cp", "go:build:greet", ".")
	out, err := exec.CommandContext(t.Context(), filepath.Join(u.dir, "greet")).Output()
	testbed.Check(t, err)
	testbed.Equal(t, "the built program says", string(out), "On belay?\n")
}

func TestLibraryExample(t *testing.T) {
	t.Parallel()
	newUser(t, "local")
	for _, initPath := range []string{"", "absent"} {
		cmd := exec.CommandContext(t.Context(), filepath.Join(bin, "library"))
		cmd.Env = append(os.Environ(), "BELAY_INIT="+initPath)
		out, err := cmd.CombinedOutput()
		testbed.Contains(t, string(out), "original: second\nfork: first\n")
		testbed.Check(t, err)
	}
}

func TestExamplesAreValid(t *testing.T) {
	u := newUser(t)
	u.cloneExamples()
	files, err := filepath.Glob(filepath.Join(u.dir, "examples", "*", "belay.yaml"))
	testbed.Check(t, err)
	testbed.Equal(t, "there are examples", len(files) > 0, true)
	for _, file := range files {
		u.belay("validate", file)
	}
}

func TestApprovalExample(t *testing.T) {
	t.Parallel()
	u := newUser(t, "local")
	u.fails(4, "run", example(t, "approval"), "--id", "notes")
	testbed.Contains(t, u.belay("cp", "notes:draft/1/write:NOTES.txt", "-"), "Release notes")
	u.fails(4, "approve", "notes", "draft/1/review", "--reject", "--comment", "Mention the new flag.")
	testbed.Contains(t, u.belay("approve", "notes", "draft/2/review"), "publishing once", "Mention the new flag.")
}
