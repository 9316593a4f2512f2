//go:build slow

package integ

import (
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
)

func TestSlowRepoOnDocker(t *testing.T) {
	t.Parallel()
	checkRepoInAndOut(newUser(t, "docker"), "docker", gitImage(t))
}

// lendBelay lets an ordinary user run the programs under test.
func lendBelay(u *user) {
	u.Helper()
	u.program = filepath.Join(filepath.Dir(u.dir), "bin", "belay")
	testbed.Check(u, os.CopyFS(filepath.Dir(u.program), os.DirFS(bin)))
	u.dir = filepath.Join(u.dir, "checkout")
	testbed.Check(u, os.Mkdir(u.dir, 0o755))
	testbed.Check(u, os.Chown(u.dir, testbed.OrdinaryID, testbed.OrdinaryID))
}

func TestSlowRepoWithoutRoot(t *testing.T) {
	t.Parallel()
	u := newOrdinaryUser(t, true)
	image := filepath.Join(filepath.Dir(u.dir), "image")
	testbed.Check(t, os.CopyFS(image, os.DirFS(gitImage(t))))
	lendBelay(u)
	checkRepoInAndOut(u, "local", image)
}

func TestSlowRepoUnderSudo(t *testing.T) {
	t.Parallel()
	owner := newOrdinaryUser(t, false)
	lendBelay(owner)
	owner.write(`version: 1
sandboxes: {dev: {image: IMAGE, repo: .}}
steps: [{id: edit, run: "test ! -e private && mkdir new && echo 21 | tee -a top.txt new/file"}]
`)
	testbed.Check(t, os.Chown(filepath.Join(owner.dir, "w.yaml"), testbed.OrdinaryID, testbed.OrdinaryID))
	owner.inCheckout(newCheckout + "mkdir -p ~/.config/git; echo private > ~/.config/git/ignore; touch private")

	// This is root, with the owner's account in sight, and with the variable that sudo sets.
	etc := filepath.Join(filepath.Dir(filepath.Dir(owner.dir)), "etc")
	root := newUser(t, "local")
	root.dir = owner.dir
	root.through = []string{"unshare", "--mount", "sh", "-ec", `mount -t overlay -o "lowerdir=$0:/etc" overlay /etc; exec "$@"`, etc}
	root.env = []string{"SUDO_UID=" + strconv.Itoa(testbed.OrdinaryID), "XDG_CONFIG_HOME="}
	root.belay("run", "w.yaml", "--id", "r", "--backend", "local")
	root.belay("apply", "r")
	root.belay("apply", "r", "--branch", "belay/r")
	owner.inCheckout(`is "$(find . ! -user "$(id -u)")" ""; test -f new/file; git branch -D belay/r`)
}

// TestSlowRepoOnDebian takes a linked worktree with a submodule and LFS through a sandbox whose user is not root.
func TestSlowRepoOnDebian(t *testing.T) {
	t.Parallel()
	onEachBackend(t, func(u *user, backend string) {
		testbed.WriteFiles(u, u.dir, map[string]string{"main/belay.yaml": `version: 1
sandboxes: {dev: {image: ` + testbed.Debian(u) + `, user: dev, repo: .}}
steps:
  - id: first
    run: git diff-index --quiet HEAD && git -C lib diff-index --quiet HEAD
  - id: fix
    gate:
      attempts: 1
      do:
        - id: edit
          run: |
            set -ex
            (cd app && echo 'X = 1' > module.py && python3 -c 'import module')
            seq 1 99 >> big.bin
            echo more >> lib/file
            git -C lib commit -qam 'In the submodule'
            git add -A
            git commit -qm 'By the agent'
      check:
        - {id: as-root, user: root, run: git diff-index --quiet HEAD && git -C lib diff-index --quiet HEAD}
        - {id: as-owner, run: git diff-index --quiet HEAD && git lfs fsck && git checkout -q HEAD^}
`})
		u.inCheckout(`git init -q lib; echo lib > lib/file; git -C lib add .; git -C lib -c user.name=A -c user.email=a@b commit -qm lib
			cd main; ` + newCheckout + `
			git lfs install --local; git lfs track '*.bin'; seq 1 50000 > big.bin
			git -c protocol.file.allow=always submodule -q add ../lib; git add .; git commit -qm second
			git worktree add -q ../linked; cd ../linked; git -c protocol.file.allow=always submodule -q update --init
			git -C lib config user.name Ada; git -C lib config user.email ada@example.com
			belay run --id r --backend ` + backend + `
			is "$(belay apply r | grep '^[AMD] ' | xargs)" "A app/module.py M big.bin M lib/file"
			belay apply r --branch work
			is "$(git log --format=%s work | xargs)" "By the agent second first"
			is "$(git rev-parse work:lib)" "$(git -C lib rev-parse work)"
			git cat-file --filters work:big.bin | cmp - big.bin`)
	})
}

func TestSlowRepoInALab(t *testing.T) {
	t.Parallel()
	u := newUser(t, "docker")
	testbed.WriteFiles(t, u.dir, map[string]string{
		"Dockerfile":   "FROM scratch\nCOPY busybox /bin/\nRUN [\"/bin/busybox\", \"--install\", \"-s\", \"/bin\"]\n",
		"compose.yaml": "services:\n  app: {build: ., command: sleep 1000, init: true, volumes: ['.:/mounted']}\n",
		"belay.yaml": `version: 1
sandboxes: {lab: {compose: compose.yaml, workdir: /src, repo: app}}
steps: [{id: edit, run: echo 21 >> main.py}]
`,
	})
	u.inCheckout("cp " + testbed.Busybox(t) + " busybox; " + newCheckout + `
		belay run --id r
		is "$(belay apply r | head -1)" "M app/main.py"
		sed -i 's|/src|/mounted|' belay.yaml; cp -a .git ../before`)
	testbed.Contains(t, u.fails(2, "run", "--id", "mounted"), "the lab has /mounted/.git already")
	u.inCheckout("diff -r .git ../before")
}
