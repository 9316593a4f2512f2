//go:build slow

package gitrepo

import (
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
)

const withLFS = project + `git lfs install --local --skip-repo; git lfs track '*.bin'
seq 1 5000 > big.bin; git add .; git commit -qm big
`

func TestSlowPack(t *testing.T) {
	t.Parallel()
	checkPack(t, map[string]packCase{
		"a detached head, with borrowed objects": {
			host:    origin + `git clone -q --shared $T/origin .; git checkout -q HEAD^`,
			sandbox: clean + `is "$(git describe)" v1; is "$(git rev-parse origin/HEAD)" "$(git rev-parse main)"`,
		},
		"a shallow clone": {
			host:    origin + `git clone -q --depth 2 file://$T/origin .`,
			sandbox: clean + `is "$(git rev-list --count HEAD)" 2`,
		},
		"a partial clone with a sparse index": {
			host:    origin + `git clone -q --filter=blob:none --sparse file://$T/origin .; git sparse-checkout set --sparse-index docs`,
			sandbox: clean + `no test -e src; is "$(git ls-files -t src)" "S src/c.txt"; is "$(git sparse-checkout list)" docs`,
		},
		"SHA-256, and an index in two parts": {
			host:    `git init -q --object-format=sha256; git config core.splitIndex true; git config index.version 4` + project,
			sandbox: clean + `is "$(git rev-parse --show-object-format)" sha256`,
		},
		"submodules": {
			host: withSubmodule + `echo o > lib/x.o; echo p > lib/kept.pyc; git init -q other; echo o > other/file`,
			sandbox: `no test -e lib/x.o; test -f lib/kept.pyc; test -f other/file; git -C lib/inner diff-index --quiet HEAD
				is "$(git submodule status --recursive | cut -c1 | tr -d '\n')" '  '; is "$(git -C lib/inner log --format=%s)" inner`,
		},
		"LFS": {
			host:    withLFS,
			sandbox: clean + `rm big.bin; git checkout big.bin; is "$(tail -1 big.bin)" 5000`,
		},
		"CRLF, and no modes": {
			host: project + `git config core.autocrlf true; rm a.txt; git checkout a.txt
				git config core.fileMode false; chmod +x b.txt`,
			sandbox: clean + `is "$(grep -c "$(printf '\r')" a.txt)" 20; no test -x b.txt; touch a.txt; git diff --quiet`,
		},
		"a merge with a conflict": {
			host: project + `git checkout -qb side; echo side > a.txt; git commit -qam side; git checkout -q main
				echo main > a.txt; git commit -qam main; no git merge side; git branch -D side`,
			sandbox: `is "$(git show :3:a.txt)" side; is "$(git log -1 --format=%s MERGE_HEAD)" side`,
		},
		"the user's own ignore rules": {
			host: project + `echo '*.swp' > $T/ignore; git config core.excludesFile $T/ignore; echo notes >> .git/info/exclude
				touch a.swp notes`,
			sandbox: `no test -e a.swp; no test -e notes; touch b.swp notes`,
		},
		"a filter of the host's": {
			host: project + `git config filter.upper.clean 'tr a-z A-Z'; echo 'd.txt filter=upper' > .gitattributes
				echo d > d.txt; git add .; git commit -qm d`,
			sandbox: clean + `no git config filter.upper.clean`,
			warning: "the git filter upper stays on this machine",
		},
	})
}

func TestSlowApply(t *testing.T) {
	t.Parallel()
	checkApply(t, map[string]applyCase{
		"the sandbox's attributes choose no way to merge": {
			host:      project + `git config merge.mine.driver "touch $T/ran"`,
			sandbox:   `printf 'a.txt merge=mine\nb.txt merge=union\n' > .gitattributes; echo x | tee -a a.txt b.txt`,
			meanwhile: `echo y | tee -a a.txt b.txt`,
			want:      "! a.txt, ! b.txt",
		},
		"an ignored file of the user's is not overwritten": {
			sandbox: `echo X=1 > .env; git add -f .env`,
			want:    "! .env",
		},
		"a link that the sandbox makes a directory": {
			host:    project + `mkdir $T/outside; ln -s ../outside out`,
			sandbox: `rm out; mkdir out; echo x > out/x`,
			want:    "A out/x, D out",
			check:   `no test -e $T/outside/x`,
		},
		"CRLF and LFS": {
			host: withLFS + `seq 1 9 > other.bin; git add .; git commit -qm other; git config core.autocrlf true
				rm a.txt; git checkout a.txt`,
			sandbox:   `sed -i 's/^2\r/two\r/' a.txt; echo more >> big.bin; git show :other.bin > other.bin`,
			meanwhile: `sed -i 's/^19/nineteen/' a.txt`,
			want:      "M a.txt, M big.bin",
			check:     `is "$(git diff --numstat a.txt | cut -f1)" 2; is "$(tail -1 big.bin)" more`,
		},
		"a sparse checkout that is widened and narrowed": {
			host:    project + `mkdir docs; echo d > docs/d; echo e > src/e; git add .; git commit -qm d; git sparse-checkout set docs`,
			sandbox: `git sparse-checkout set src; echo x >> src/e`,
			want:    "A src/e",
		},
		"submodules": {
			host: withSubmodule,
			sandbox: `git submodule -q absorbgitdirs; cd lib; echo x >> lib.txt; git commit -qam x; echo o > x.o; echo p > kept.pyc
				git submodule -q deinit inner`,
			want: "A lib/kept.pyc, M lib/lib.txt",
		},
		"a submodule that only the sandbox checks out": {
			host:    withSubmodule + `git submodule -q deinit lib`,
			sandbox: `git submodule -q update --init; echo x > x`,
			want:    "A x",
			warning: "the submodule lib was not checked out",
		},
		"the sandbox's .git is gone": {
			host:    project + `echo notes >> .git/info/exclude; echo f > f.pyc; git add -f f.pyc`,
			sandbox: `rm -rf .git; echo x | tee -a notes f.pyc`,
			want:    "M f.pyc",
		},
	})
}

func TestSlowMakeBranch(t *testing.T) {
	t.Parallel()
	checkBranch(t, map[string]branchCase{
		"nothing uncommitted": {
			sandbox: `git checkout -q --detach; echo x >> a.txt; git commit -qam one`,
			log:     "one first",
		},
		"a sparse checkout that is widened and narrowed": {
			host:    project + `mkdir docs; echo d > docs/d; echo e > src/e; git add .; git commit -qm d; git sparse-checkout set docs`,
			sandbox: `git sparse-checkout set src; echo x >> src/e`,
			log:     "rest d first",
		},
		"the checkout has lost the history": {
			sandbox:   `echo x >> a.txt; git commit -qam one`,
			meanwhile: `git commit -q --amend -m other; git reflog expire --expire=now --all; git gc -q --prune=now`,
			log:       "one first",
		},
		"a shallow clone": {
			host:    origin + `git clone -q --depth 1 file://$T/origin .`,
			sandbox: `echo x >> a.txt; git commit -qam one; echo y > y`,
			log:     "rest one third",
		},
		"a partial, sparse clone": {
			host:    origin + `git clone -q --filter=blob:none --sparse file://$T/origin .`,
			sandbox: `git sparse-checkout reapply --sparse-index; echo x >> a.txt; git commit -qam one; echo y > y`,
			log:     "rest one third second first",
		},
		"SHA-256": {
			host:    `git init -q --object-format=sha256` + project,
			sandbox: `echo x >> a.txt; git commit -qam one; echo y > y`,
			log:     "rest one first",
		},
		"CRLF and LFS": {
			host: withLFS + `printf 'a\r\n' > dos; git add dos; git commit -qm dos; git config core.autocrlf true
				rm a.txt; git checkout a.txt`,
			sandbox: `seq 1 7 > one.bin; git add .; git commit -qm one; seq 1 8 > two.bin; printf 'x\r\n' | tee -a a.txt dos`,
			log:     "rest one dos big first",
			check:   `for n in one two; do git cat-file --filters work:$n.bin | cmp - $T/sandbox/$n.bin; done`,
		},
		"submodules": {
			host:    withSubmodule,
			sandbox: `cd lib/inner; echo x >> inner.txt; git commit -qam one; cd ..; git commit -qam bump`,
			log:     "rest lib first",
			check: `is "$(git rev-parse work:lib)" "$(git -C lib rev-parse work)"
				is "$(git -C lib/inner log --format=%s work | xargs)" "one inner"`,
		},
	})
}

func TestSlowUncommittedWorkInASubmoduleGetsABranch(t *testing.T) {
	t.Parallel()
	f := newFixture(t, withSubmodule)
	f.step(`echo x > lib/new`)
	made, err := f.checkout.MakeBranch(t.Context(), &f.work, "work", "rest")
	testbed.Check(t, err)
	testbed.Equal(t, "submodules with a branch", strings.Join(made.Submodules, " "), "lib")
	f.sh(f.host, `is "$(git -C lib show "$(git rev-parse work:lib):new")" x; is "$(git diff --name-only main work)" lib`)
}
