package gitrepo

import (
	"strings"
	"testing"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
)

func (r *Result) String() string {
	var parts []string
	for i, paths := range [][]string{r.Added, r.Modified, r.Deleted, r.Conflicts} {
		for _, p := range paths {
			parts = append(parts, "AMD!"[i:i+1]+" "+p)
		}
	}
	return strings.Join(parts, ", ")
}

// applyCase has scripts that make a checkout, work in the sandbox, edit the checkout meanwhile, and check it afterwards.
type applyCase struct{ host, sandbox, meanwhile, want, check, warning string }

func checkApply(t *testing.T, cases map[string]applyCase) {
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			needLFS(t, c.host)
			if c.host == "" {
				c.host = project
			}
			f := newFixture(t, c.host)
			f.step(c.sandbox)
			f.sh(f.host, c.meanwhile)
			files, gitDir := f.contents(f.host, nil), f.contents(f.host+"/.git", nil)
			result, err := f.apply(nil)
			testbed.Check(t, err)
			testbed.Equal(t, "the result", result.String(), c.want)
			testbed.Equal(t, "the checkout's .git", f.contents(f.host+"/.git", nil), gitDir)
			testbed.Contains(t, strings.Join(f.warnings, "\n"), c.warning)
			if len(result.Conflicts) > 0 {
				testbed.Equal(t, "the checkout", f.contents(f.host, nil), files)
			}
			f.sh(f.host, "no test -e $T/ran\n"+c.check)
		})
	}
}

func TestApply(t *testing.T) {
	t.Parallel()
	checkApply(t, map[string]applyCase{
		"changes of each kind": {
			host: project + `echo wip >> a.txt; echo draft > draft; chmod 600 b.txt; echo f > file; ln -s a.txt link`,
			sandbox: `echo done >> a.txt; git commit -qam done; rm draft; chmod +x b.txt; rm -r src; printf '\0\377' > src
				rm file; mkdir file; echo in > file/-x; rm link; echo real > link; ln -s /nowhere new; ln a.txt twin
				mkdir build; echo o > build/out; echo p > a.pyc; echo STOLEN=1 > .env; echo f > f.pyc; git add -f f.pyc
				echo '*.log' >> .gitignore; echo l > a.log; mkfifo pipe; git init -q nested; echo n > nested/n; echo p > nested/n.pyc`,
			want: "A f.pyc, A file/-x, A nested/n, A new, A src, A twin, M .gitignore, M a.txt, M b.txt, M link, " +
				"D draft, D file, D src/c.txt",
			check: `is "$(tail -2 twin | xargs)" "wip done"; is "$(ls -l b.txt | cut -c1-10)" -rwx------; is "$(cat .env)" SECRET=1
				is "$(readlink new)" /nowhere; cmp src $T/sandbox/src; no test -L link; no test -e nested/.git`,
		},
		"edits on both sides, and across renames": {
			sandbox:   `sed -i 's/^2$/two/' a.txt; mv b.txt moved.txt; sed -i 's/^202$/two/' src/c.txt; chmod +x a.txt`,
			meanwhile: `sed -i 's/^19$/nineteen/' a.txt; echo mine >> b.txt; mv src/c.txt d.txt; echo x > staged; git add staged`,
			want:      "A moved.txt, M a.txt, M d.txt, D b.txt",
			check:     `is "$(grep '[a-z]' a.txt | xargs)" "two nineteen"; test -x a.txt; is "$(tail -1 moved.txt)" mine; grep two d.txt`,
		},
		"conflicts": {
			host:      project + `printf '\0a' > binary`,
			sandbox:   `sed -i 's/^2$/two/' a.txt; echo x >> b.txt; echo theirs > new; printf '\0b' > binary; echo fine > fine`,
			meanwhile: `sed -i 's/^2$/zwei/' a.txt; rm b.txt; echo ours > new; printf '\0c' > binary`,
			want:      "! a.txt, ! b.txt, ! binary, ! new",
		},
		"things in the way": {
			sandbox:   `mkdir out; echo x > out/x; rm -r src; echo x > src; mkdir hooks; echo x > hooks/pre-commit`,
			meanwhile: `mkdir $T/outside; ln -s ../outside out; echo p > src/kept.pyc; ln -s .git/hooks hooks`,
			want:      "! hooks/pre-commit, ! out/x, ! src",
		},
	})
}

func TestApplyAgainAndLater(t *testing.T) {
	t.Parallel()
	f := newFixture(t, project)
	applies := func(earlier *Tree, want string) {
		t.Helper()
		result, err := f.apply(earlier)
		testbed.Check(t, err)
		testbed.Equal(t, "the result", result.String(), want)
	}
	first := f.step(`sed -i 's/^2$/two/' a.txt; echo x >> b.txt; echo t > temporary`)
	applies(nil, "A temporary, M a.txt, M b.txt")
	applies(nil, "")
	f.sh(f.host, `sed -i 's/^x$/rewritten/' b.txt; sed -i 's/^19$/mine/' a.txt`)
	applies(first, "")

	second := f.step(`sed -i 's/^two$/TWO/' a.txt; rm temporary`)
	applies(first, "M a.txt, D temporary")
	f.sh(f.host, `is "$(grep -h '[A-Za-z]' a.txt b.txt | xargs)" "TWO mine rewritten"`)

	// What the user has thrown away comes back, beside a newer edit.
	f.sh(f.host, `git checkout .; sed -i 's/^10$/ten/' a.txt`)
	applies(second, "M a.txt, M b.txt")
	f.sh(f.host, `is "$(grep -h '[A-Za-z]' a.txt b.txt | xargs)" "TWO ten x"`)
}

func TestWhatCameWithTheSandboxStaysThere(t *testing.T) {
	t.Parallel()
	f := newFixture(t, project)
	f.work.Initial = f.step(`echo token > .npmrc; echo copied > b.txt; echo generated > lock; rm src/c.txt`)
	f.step(`echo more >> lock`)
	result, err := f.apply(nil)
	testbed.Check(t, err)
	testbed.Equal(t, "the result", result.String(), "A lock")
	_, err = f.checkout.MakeBranch(t.Context(), &f.work, "work", "rest")
	testbed.Check(t, err)
	f.sh(f.host, `is "$(git diff --name-only main work)" lock`)
}

func TestApplyRefuses(t *testing.T) {
	t.Parallel()
	f := newFixture(t, project+`git config core.hooksPath .githooks; git config include.path ../shared.gitconfig`)
	before := f.contents(f.host, nil)
	for script, want := range map[string]string{
		`mkdir .GIT; echo x > .GIT/config`:                     "another spelling of .git",
		`mkdir 'src/.git '; echo x > 'src/.git /config'`:       "another spelling of .git",
		`ln -s a.txt .gitmodules`:                              "is a symbolic link",
		`git config -f .gitmodules submodule.../x.url ./x`:     "git refuses the sandbox's .gitmodules",
		`git config -f .gitmodules submodule.x.update '!true'`: "git refuses the sandbox's .gitmodules",
		`mkdir .githooks; echo x > .githooks/pre-commit`:       "git's hooks",
		`ln -s src .githooks`:                                  "git's hooks",
		`echo '[core]' > shared.gitconfig`:                     "git's configuration",
		`cp -r .git bare`:                                      "a git directory",
		`mkdir x; touch x/HEAD x/objects x/refs x/config`:      "a git directory",
		`mkdir state; echo x > state/format`:                   "belay's state",
	} {
		f.step("git clean -fdq; echo fine > fine; " + script)
		_, err := f.apply(nil)
		testbed.WantErr(t, err, container.ErrInvalid, want, "nothing was changed")
		testbed.Equal(t, "the checkout after "+script, f.contents(f.host, nil), before)
	}
	f.work.Final = f.tree()
	_, err := f.apply(nil)
	testbed.WantErr(t, err, container.ErrInvalid, "no longer has the directory /workspace")
}

func TestAFailedWriteIsUndone(t *testing.T) {
	t.Parallel()
	f := newFixture(t, project+"chmod 640 a.txt src/c.txt")
	tree, err := f.checkout.openWorkingTree(f.reader.spool)
	testbed.Check(t, err)
	defer tree.root.Close()
	ours := map[string]*blob{}
	for _, p := range []string{"a.txt", "b.txt", "src/c.txt"} {
		ours[p], err = tree.read(p)
		testbed.Check(t, err)
	}
	f.sh(f.host, "echo just now >> b.txt")
	before := f.contents(f.host, nil)
	theirs := map[string]*blob{"a.txt": linkBlob("x"), "added/file": ours["a.txt"], "b.txt": ours["a.txt"]}
	err = tree.write(editsBetween(ours, theirs))
	if err == nil {
		t.Fatal("a file that was edited after it was read has been overwritten")
	}
	testbed.Contains(t, err.Error(), "b.txt", "nothing was changed", "edited just now")
	testbed.Equal(t, "the checkout", f.contents(f.host, nil), before)
}
