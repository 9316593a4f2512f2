package integ

import (
	"testing"

	"github.com/belay-run/belay/internal/testbed"
)

func TestServeRenamesDirectoriesOfTheImage(t *testing.T) {
	t.Parallel()
	for name, someone := range map[string]func(*testing.T) *user{
		"as root":      func(t *testing.T) *user { return newUser(t, "local") },
		"without root": func(t *testing.T) *user { return newOrdinaryUser(t, true) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := serve(someone(t))
			files := append(testbed.BusyboxFiles(t, "sh", "cat", "sleep"),
				testbed.Program(t, "usr/bin/probe", testbed.Static(t, "internal/testbed/probe")),
				testbed.File{Name: "a/d/f", Content: "one "}, testbed.File{Name: "b/f", Content: "two"},
			)
			s.dockerWith(string(testbed.Tar(t, files...)), "import", "-", "before")

			s.docker("run", "-d", "--name", "box", "before", "sh", "-c", "probe rename /a /x; exec sleep 600")
			eventually(t, "the container has renamed", func() bool { return s.docker("logs", "box") != "" })
			testbed.Equal(t, "the container's rename", s.docker("logs", "box"), "ok")
			testbed.Equal(t, "an exec's rename", s.docker("exec", "box", "probe", "rename", "/b", "/x/y"), "ok")
			s.docker("kill", "box")

			testbed.Equal(t, "changes", s.docker("diff", "box"), "D /a\nD /b\nA /x\nA /x/d\nA /x/d/f\nA /x/y\nA /x/y/f")
			s.docker("commit", "box", "after")
			const look = "cat /x/d/f /x/y/f; [ ! -e /a ] && [ ! -e /b ]"
			testbed.Equal(t, "the new image's files", s.docker("run", "--rm", "after", "sh", "-c", look), "one two")
		})
	}
}
