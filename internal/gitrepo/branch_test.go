package gitrepo

import (
	"strings"
	"testing"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
)

// branchCase is like applyCase. The branch's tree must be the one that git add makes in the sandbox.
type branchCase struct {
	host, sandbox, meanwhile, check string
	// log has the subjects of the branch's commits.
	log string
}

func checkBranch(t *testing.T, cases map[string]branchCase) {
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			needLFS(t, c.host)
			if c.host == "" {
				c.host = project
			}
			f := newFixture(t, c.host)
			f.step(c.sandbox)
			tree := f.sh(f.sandbox, "git add -A; git write-tree")
			const state = "git status --porcelain --branch"
			status, files := f.sh(f.host, c.meanwhile+"\n"+state), f.contents(f.host, withoutGit)
			made, err := f.checkout.MakeBranch(t.Context(), &f.work, "work", "rest")
			testbed.Check(t, err)
			testbed.Equal(t, "the tip", f.sh(f.host, "git rev-parse work"), made.Commit)
			testbed.Equal(t, "the log", f.sh(f.host, "git log --format=%s work | xargs"), c.log)
			testbed.Equal(t, "the tree", f.sh(f.host, "git rev-parse work^{tree}"), tree)
			testbed.Equal(t, "git status", f.sh(f.host, state), status)
			testbed.Equal(t, "the working tree", f.contents(f.host, withoutGit), files)
			testbed.Equal(t, "warnings", strings.Join(f.warnings, "\n"), "")
			f.sh(f.host, "git fsck --no-dangling\n"+c.check)
		})
	}
}

func TestMakeBranch(t *testing.T) {
	t.Parallel()
	checkBranch(t, map[string]branchCase{
		"commits, and the rest": {
			host: project + `echo wip >> b.txt; echo draft > draft; echo old > old; git add old; git commit -qm old`,
			sandbox: `echo x >> a.txt; git commit -qm one a.txt; git gc -q; git mv src lib; git commit -qm two
				chmod +x a.txt; ln -s a.txt link; echo p > a.pyc; rm lib/c.txt; git rm -q --cached old; echo old >> .gitignore
				git update-index --index-version 4`,
			meanwhile: `echo mine >> a.txt; git commit -qam mine`,
			log:       "rest two one old first",
			check:     `is "$(git log -1 --format='%an %ce' work)" "Ada ada@example.com"`,
		},
		"no commit": {
			host:    `git init -q; echo a > a`,
			sandbox: `echo b > b`,
			log:     "rest",
		},
	})
}

func TestNothingInTheSandboxsGitDirRuns(t *testing.T) {
	t.Parallel()
	f := newFixture(t, project+`git config filter.mine.clean "touch $T/ran; cat"`)
	f.step(`echo x >> a.txt; git commit -qam one; echo y >> b.txt; echo '* filter=mine' | tee .gitattributes .git/info/attributes
		for hook in reference-transaction post-index-change pre-commit post-merge; do
			printf '#!/bin/sh\ntouch %s/ran\n' $T > .git/hooks/$hook; chmod +x .git/hooks/$hook; done
		for key in core.fsmonitor core.pager uploadpack.packObjectsHook filter.mine.clean; do git config $key "touch $T/ran"; done
		echo $T/absent > .git/objects/info/alternates; echo junk | tee .git/objects/pack/*.idx`)
	f.sh(f.host, "cp .git/config $T/config; ls .git/hooks > $T/hooks")
	_, err := f.checkout.MakeBranch(t.Context(), &f.work, "work", "rest")
	testbed.Check(t, err)
	_, err = f.apply(nil)
	testbed.Check(t, err)
	f.sh(f.host, `no test -e $T/ran; cmp .git/config $T/config; ls .git/hooks | cmp - $T/hooks; no test -e .git/info/attributes
		is "$(git log --format=%s work | xargs)" "rest one first"`)
}

func TestMakeBranchRefuses(t *testing.T) {
	t.Parallel()
	f := newFixture(t, project+"git branch taken/one; mkdir $T/other; (cd $T/other; "+project+"git commit -q --allow-empty -m private)")
	before := f.contents(f.host, nil)
	for name, want := range map[string]string{
		"main": "has a branch main already", "taken": "has a branch taken/one already", "main/x": "has a branch main already",
		"-x": "cannot be the name", "a..b": "cannot be the name", "HEAD": "cannot be the name",
	} {
		_, err := f.checkout.MakeBranch(t.Context(), &f.work, name, "rest")
		testbed.WantErr(t, err, container.ErrInvalid, want)
	}

	// Each bad commit lies below a good one, so that it is not in the sandbox's files.
	const prelude = `base=$(git rev-parse main); blob=$(git rev-parse main:a.txt)
		bury() {
			bad=$(git commit-tree -m bad -p $base $(printf "$1\n" | git mktree))
			git update-ref --no-deref HEAD $(git commit-tree -m good -p $bad main^{tree})
		}
		`
	for script, want := range map[string]string{
		`bury "100644 blob $blob\t.Git"`:        "hasDotgit",
		`bury "100644 blob $blob\t.."`:          "hasDotdot",
		`bury "120000 blob $blob\t.gitmodules"`: "gitmodulesSymlink",
		`bury "100644 blob $(printf '[submodule "x"]\nurl = -oX\n' | git hash-object -w --stdin)\t.gitmodules"`: "gitmodulesUrl",
		// An object whose content is not what its name says.
		`one=$(echo one | git hash-object -w --stdin); two=$(echo two | git hash-object -w --stdin); bury "100644 blob $one\tx"
			at() { echo .git/objects/$(echo $1 | sed 's|..|&/|'); }; cp -f $(at $two) $(at $one)`: "git cannot take",
		// A commit of another repository on the host, reached through alternates.
		`echo $T/other/.git/objects > .git/objects/info/alternates; git -C $T/other rev-parse HEAD > .git/HEAD`: "git cannot take",
		`echo --upload-pack=x > .git/HEAD`: "cannot read HEAD",
	} {
		f.step("echo 'ref: refs/heads/main' > .git/HEAD\n" + prelude + script)
		_, err := f.checkout.MakeBranch(t.Context(), &f.work, "work", "rest")
		testbed.WantErr(t, err, container.ErrInvalid, want)
	}
	testbed.Equal(t, "the checkout", f.contents(f.host, nil), before)
}
