package integ

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/belay-run/belay/internal/testbed"
)

// TestScripts runs the scenarios in testdata/script on the local backend. Each has an image at ./image.
func TestScripts(t *testing.T) {
	t.Parallel()
	newUser(t, "local")
	image := testbed.BusyboxLayout(t)
	golden, err := filepath.Abs(filepath.Join("testdata", "golden"))
	testbed.Check(t, err)
	testscript.Run(t, testscript.Params{
		Dir: filepath.Join("testdata", "script"),
		Setup: func(env *testscript.Env) error {
			env.Setenv("PATH", bin+":"+env.Getenv("PATH"))
			env.Setenv("BELAY_HOME", filepath.Join(env.WorkDir, "home"))
			env.Setenv("DOCKER_HOST", "unix://"+filepath.Join(env.WorkDir, "no.sock"))
			env.Setenv("GOLDEN", golden)
			env.Setenv(markEnv, os.Getenv(markEnv))
			return os.CopyFS(filepath.Join(env.WorkDir, "image"), os.DirFS(image))
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			// exits STATUS PROGRAM ARGS...
			"exits": func(ts *testscript.TestScript, _ bool, args []string) {
				err := ts.Exec(args[1], args[2:]...)
				if exit, ok := err.(*exec.ExitError); !ok || strconv.Itoa(exit.ExitCode()) != args[0] { //nolint:errorlint // never wrapped
					ts.Fatalf("got %v, want exit status %s", err, args[0])
				}
			},
		},
	})
}
