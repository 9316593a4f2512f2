package gitrepo

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
)

// origin makes a repository with three commits at $T/origin.
const origin = `(mkdir $T/origin; cd $T/origin; ` + project + `
echo 21 >> a.txt; git commit -qam second; git tag -a v1 -m v1; echo 22 >> a.txt; git commit -qam third)
`

// withSubmodule makes a checkout whose submodule lib has one of its own, lib/inner.
const withSubmodule = `
for name in inner lib; do (mkdir $T/$name; cd $T/$name; git init -q; seq 1 9 > $name.txt; echo '*.o' > .gitignore
	[ $name = inner ] || git submodule -q add ../inner; git add .; git commit -qm $name); done
` + project + `git submodule -q add ../lib; git submodule -q update --init --recursive; git commit -qm lib
`

func needLFS(t *testing.T, script string) {
	if strings.Contains(script, "git lfs") {
		_, err := exec.LookPath("git-lfs")
		testbed.Need(t, "git-lfs", err)
	}
}

// clean asserts that git finds a sandbox clean without refreshing its index.
const clean = "git diff-index --quiet HEAD; "

// packCase has a script that makes a checkout, and one that looks at it in the sandbox.
type packCase struct{ host, sandbox, warning string }

func checkPack(t *testing.T, cases map[string]packCase) {
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			needLFS(t, c.host)
			f := newFixture(t, c.host)
			status := f.sh(f.host, "git status --porcelain --branch")
			// Nothing outside the sandbox is left for its git to use.
			f.sh(f.dir, "rm -rf host origin lib inner outside")
			f.sh(f.sandbox, c.sandbox+"\ngit fsck --no-dangling")
			testbed.Equal(t, "git status", f.sh(f.sandbox, "git status --porcelain --branch"), status)
			testbed.Contains(t, strings.Join(f.warnings, "\n"), c.warning)
		})
	}
}

func TestPack(t *testing.T) {
	t.Parallel()
	checkPack(t, map[string]packCase{
		"uncommitted changes of each kind": {
			host: project + `echo x >> a.txt; echo staged >> b.txt; git add b.txt; echo more >> b.txt; rm src/c.txt
				echo u > 'un
tracked'; echo n > meant; git add -N meant; echo f > forced.pyc; git add -f forced.pyc
				mkdir build; echo o > build/out; echo p > a.pyc; chmod +x a.txt; ln -s /etc/passwd link`,
			sandbox: `no test -e .env; no test -e build; no test -e a.pyc; test -f forced.pyc; test -x a.txt
				is "$(readlink link)" /etc/passwd; is "$(git show :b.txt | tail -1)" staged; no git diff-index --quiet HEAD`,
		},
		"an edit that keeps the size, made at once": {
			host:    project,
			sandbox: clean + `cp -p a.txt $T/a; seq 1 20 | tr 1 2 > a.txt; no git diff-index --quiet HEAD; cp -p $T/a a.txt`,
		},
		"a linked worktree": {
			host:    origin + `git -C $T/origin worktree add -q -b side $T/host v1`,
			sandbox: clean + `test -d .git; is "$(git branch --show-current)" side; is "$(git describe main | cut -d- -f1,2)" v1-1`,
		},
		"no commit": {
			host:    `git init -q -b trunk; echo a > staged; git add staged; echo b > .env`,
			sandbox: `is "$(git branch --show-current)" trunk; is "$(git show :staged)" a`,
			warning: "may hold secrets: .env.",
		},
		"a link in place of a tracked directory": {
			host:    project + `mv src $T/outside; ln -s ../outside src`,
			sandbox: `test -L src; no test -e src/c.txt`,
		},
	})
}

func TestPackTakesNoCredentialAndChangesNothing(t *testing.T) {
	t.Parallel()
	f := newFixture(t, project+`
		git remote add origin https://ada:hush1@example.com/a.git; git remote set-url --push origin https://hush2@example.com/a.git
		git config http.extraHeader 'Authorization: hush3'; git config credential.helper '!echo hush4'
		git config url.https://hush5@example.com/.insteadOf https://example.com/; git config alias.x '!hush6'
		git config branch.main.remote 'https://example.com/a.git?token=hush7'; git config user.name 'Ada "\ L'
		echo hush8 > .git/hooks/pre-commit; echo hush9 > .git/FETCH_HEAD; echo hush10 > .env; git stash -qa; echo hush11 > .env
		mkdir state; echo hush12 > state/key; touch -d yesterday a.txt; cp -a .git $T/before`)
	f.sh(f.sandbox, `no grep -r hush .; is "$(git cat-file --batch-all-objects --batch | grep -ac hush)" 0
		is "$(git config --local user.name)" 'Ada "\ L'; is "$(git config --local user.email)" ada@example.com
		is "$(git remote get-url origin)" https://example.com/a.git`)
	testbed.Equal(t, "the checkout's .git", f.contents(f.host+"/.git", nil), f.contents(f.dir+"/before", nil))
}

func TestOpenNamesWhatIsWrong(t *testing.T) {
	t.Parallel()
	f := newFixture(t, project+"git init -q --bare $T/bare")
	for path, want := range map[string]string{
		f.dir: "run git init there", f.dir + "/bare": "no working tree", f.dir + "/absent": "no such file",
	} {
		_, err := Open(t.Context(), path)
		testbed.WantErr(t, err, container.ErrInvalid, want)
	}
	checkout, err := Open(t.Context(), f.host+"/src/c.txt")
	testbed.Check(t, err)
	testbed.Equal(t, "the place of a file", checkout.Root+" "+checkout.Subdir, f.host+" src")
}
