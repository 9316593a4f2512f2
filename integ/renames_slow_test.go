//go:build slow

package integ

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
)

// The step "rename" runs in the sandbox that made the directories, and in a fork it runs in a
// restored one. Each check runs in a restored one. To upgrade the package, dpkg moves a directory aside.
const renamesWorkflow = `
version: 1
sandboxes: {dev: {image: DEBIAN, workdir: /work}}
steps:
  - id: make
    run: |
      set -e
      mkdir -p src/inner python/inner node/inner
      for dir in src python node; do echo $dir > $dir/inner/a; done
      git init -q; git add src
      for version in 1 2; do
        mkdir -p /tmp/$version/DEBIAN /tmp/$version/opt/demo
        printf 'Package: demo\nVersion: %s\nArchitecture: all\nMaintainer: A <a@example.com>\nDescription: demo\n' $version \
          > /tmp/$version/DEBIAN/control
      done
      mkdir /tmp/1/opt/demo/data; echo old > /tmp/1/opt/demo/data/file
      echo new > /tmp/2/opt/demo/data
      for version in 1 2; do dpkg-deb --root-owner-group --build /tmp/$version /tmp/demo$version.deb >&2; done
      dpkg --install /tmp/demo1.deb >&2
  - id: first
    gate:
      attempts: 1
      do: [{id: nothing, run: "true"}]
      check: [{id: move, run: git mv src lib}]
  - id: rename
    run: |
      set -e
      git mv src lib
      python3 -c 'import os; os.rename("python", "lib/python")'
      node -e 'require("fs").renameSync("node", "lib/node")'
      dpkg --install /tmp/demo2.deb >&2
      IMAGE_RENAMES
  - id: second
    gate:
      attempts: 1
      do: [{id: nothing-more, run: "true"}]
      check:
        - id: look
          run: |
            set -e
            echo begin
            ls; git ls-files; cat lib/inner/a lib/python/inner/a lib/node/inner/a /opt/demo/data
            dpkg-query --show demo; dpkg --verify demo
            IMAGE_CHECKS
            echo end
`

// imageRenames moves directories of the image, one of which holds the program that does it.
const (
	imageRenames = `find /usr/share/git-core /usr/lib/python3.11/json -printf '%P %m %U %T@ %l\n' | sort > /tmp/before;
      node -e 'require("fs").renameSync("/usr/share/git-core", "/opt/git-core")';
      python3 -c 'import os; os.rename("/usr/lib/python3.11/json", "/opt/json"); os.rename("/usr/lib/python3.11", "/opt/python")'`
	imageChecks = `find /opt/git-core /opt/json -printf '%P %m %U %T@ %l\n' | sort | diff /tmp/before -;
            test -s /opt/python/os.py; test ! -e /usr/share/git-core; test ! -e /usr/lib/python3.11`
)

func TestSlowDirectoriesAreRenamedAfterARestore(t *testing.T) {
	for name, c := range map[string]struct {
		backend string
		user    func(*testing.T) *user
	}{
		"local as root":              {"local", func(t *testing.T) *user { return newUser(t, "local") }},
		"local with subordinate IDs": {"local", func(t *testing.T) *user { return newOrdinaryUser(t, true) }},
		"local with one ID":          {"local", func(t *testing.T) *user { return newOrdinaryUser(t, false) }},
		"docker":                     {"docker", func(t *testing.T) *user { return newUser(t, "docker") }},
	} {
		t.Run(name, func(t *testing.T) {
			u := c.user(t)
			image := reachableBy(u, testbed.Debian(t))
			words := strings.NewReplacer("DEBIAN,", image+",", "IMAGE_RENAMES", imageRenames, "IMAGE_CHECKS", imageChecks)
			if c.backend == "docker" { // which does not rename its image's directories, restored or not
				words = strings.NewReplacer("DEBIAN,", image+",", "IMAGE_RENAMES", "", "IMAGE_CHECKS", "")
			}
			u.write(words.Replace(renamesWorkflow))

			const want = "begin\nlib\nlib/inner/a\nsrc\npython\nnode\nnew\ndemo\t2\nend\n"
			testbed.Equal(t, "the unbroken run", u.belay("run", "w.yaml", "--id", "live", "--backend", c.backend), want)
			testbed.Equal(t, "the fork", u.belay("fork", "live", "--from", "rename"), want)
		})
	}
}

// reachableBy returns a path to a file that holds for a user who cannot enter the project's directory.
func reachableBy(u *user, file string) string {
	if len(u.through) == 0 {
		return file
	}
	original, err := os.Open(file)
	testbed.Check(u, err)
	defer original.Close()
	duplicate, err := os.Create(filepath.Join(u.dir, filepath.Base(file)))
	testbed.Check(u, err)
	_, err = duplicate.ReadFrom(original)
	testbed.Check(u, err)
	testbed.Check(u, duplicate.Close())
	return duplicate.Name()
}
