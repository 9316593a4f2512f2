package local_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
)

// runAsOrdinary runs some of this package's tests as a user who is not root, and returns their output.
func runAsOrdinary(t *testing.T, subordinate bool, tests string) string {
	t.Helper()
	user := testbed.NewOrdinary(t, subordinate)
	self, err := os.Executable()
	testbed.Check(t, err)
	dir, variable := user.Lend(t, self, testbed.Static(t, "cmd/belay-init"), testbed.Static(t, "internal/testbed/probe"))
	argv := slices.Concat(user.Prefix, []string{filepath.Join(dir, filepath.Base(self)), "-test.v", "-test.run=" + tests})
	cmd := exec.CommandContext(t.Context(), argv[0], argv[1:]...)
	cmd.Dir = user.Home
	cmd.Env = append(os.Environ(), variable, "CI=true")
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	return string(output)
}

func TestRenamesWithoutRoot(t *testing.T) {
	output := runAsOrdinary(t, true, "^TestRenames$|^TestContract$/^RestoreChangesNoResult$")
	testbed.Contains(t, output, "--- PASS: TestRenames ", "--- PASS: TestContract/RestoreChangesNoResult ")
}

// longPath is longer than an overlay's redirect can be.
var longPath = strings.Repeat("/"+strings.Repeat("d", 99), 3)

// renameCases each run in a restored sandbox, and are checked there and after one more restore.
// Their "rename" is the system call, which prints its result.
var renameCases = []struct{ name, before, rename, result, check, want string }{
	{
		name: "metadata of the image", rename: "rename /linked /linked2", result: "ok",
		check: "cd /linked2; stat -c %a suid; stat -c %Y . d; stat -c %h a; [ a -ef d/b ] && echo linked",
		want:  "4755 1000000000 1000000000 2 linked",
	},
	{
		name: "a long path of the image", rename: "rename /image" + longPath + " /short", result: "ok",
		check: "cat /short/f", want: "far",
	},
	{
		name: "a long path of a snapshot", before: "mkdir -p /saved" + longPath + "/d; echo f > /saved" + longPath + "/d/f",
		rename: "rename /saved" + longPath + "/d /d", result: "ok", check: "cat /d/f", want: "f",
	},
	{
		name: "there and back", before: "mkdir -p /back/d; echo f > /back/d/f",
		rename: "rename /back /forth; rename /forth /back", result: "ok\nok", check: "cat /back/d/f", want: "f",
	},
	{
		name: "from the working directory", before: "mkdir -p /here/d",
		rename: "cd /here/d; rename /here /there; echo f > f; pwd -P", result: "ok\n/there/d", check: "cat /there/d/f", want: "f",
	},
	{
		name: "through links", before: "ln -s /far /far-link", rename: "rename ../far-link/away/ far-link/near", result: "ok",
		check: "ls /far", want: "near",
	},
	{
		name: "a mount point", rename: "rename /proc /moved", result: "EBUSY", check: "ls -d /proc/1", want: "/proc/1",
	},
	{
		name: "to another file system", rename: "rename /stays /dev/shm/moved", result: "EXDEV", check: "ls /stays", want: "f",
	},
}

func TestRenames(t *testing.T) {
	files := append(testbed.BusyboxFiles(t), testbed.Program(t, "usr/bin/probe", testbed.Static(t, "internal/testbed/probe")),
		testbed.File{Name: "linked/"}, testbed.File{Name: "linked/d/"}, testbed.File{Name: "linked/a"},
		testbed.File{Name: "linked/d/b", Link: "linked/a", Hard: true}, testbed.File{Name: "linked/suid", Mode: 0o4755},
		testbed.File{Name: "image" + longPath + "/"}, testbed.File{Name: "image" + longPath + "/f", Content: "far"},
		testbed.File{Name: "far/away/f"}, testbed.File{Name: "stays/f"},
	)
	image := testbed.Layout(t, testbed.Image(t, v1.Config{}, testbed.Layer(t, files)))
	t.Run("with belay-init", func(t *testing.T) {
		testbed.UseInit(t)
		checkRenames(t, image)
	})
	t.Run("without", func(t *testing.T) {
		t.Setenv("BELAY_INIT", "absent")
		checkRenames(t, image)
	})
}

func checkRenames(t *testing.T, image string) {
	backend, ctx := factory(t, testbed.Store(t).Blobs()), t.Context()
	h, err := backend.Create(ctx, container.ContainerSpec{Image: image})
	testbed.Check(t, err)
	// step runs one part of every case, and checks what each prints.
	step := func(part func(i int) (script, want string)) {
		t.Helper()
		var scripts, wants []string
		for i, c := range renameCases {
			script, want := part(i)
			scripts = append(scripts, "echo '"+c.name+":' $(\n"+script+"\n)")
			wants = append(wants, strings.Join(strings.Fields(c.name+": "+want), " ")+"\n")
		}
		script := "exec 2>&1; rename() { probe rename \"$@\"; }\n" + strings.Join(scripts, "\n")
		chunks, results, err := backend.Exec(ctx, h, container.Cmd{Run: script})
		testbed.Check(t, err)
		var output strings.Builder
		for chunk := range chunks {
			output.Write(chunk.Data)
		}
		testbed.Check(t, (<-results).Err)
		testbed.Equal(t, "output", output.String(), strings.Join(wants, ""))
	}
	restore := func() {
		ref, err := backend.Snapshot(ctx, h)
		testbed.Check(t, err)
		h, err = backend.Restore(ctx, ref, "restored")
		testbed.Check(t, err)
	}
	check := func(i int) (script, want string) { return renameCases[i].check, renameCases[i].want }

	step(func(i int) (script, want string) { return renameCases[i].before, "" })
	restore()
	step(func(i int) (script, want string) { return renameCases[i].rename, renameCases[i].result })
	step(check)
	restore()
	step(check)
}
