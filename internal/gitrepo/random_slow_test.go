//go:build slow

package gitrepo

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
)

// randomScript returns commands that change files and the index. Any of them may fail, as the paths are random too.
func randomScript(random *rand.Rand, length int) string {
	paths := []string{"a.txt", "b.txt", "src", "src/c.txt", "x", "x/y", "x/y/z", "src/x"}
	commands := []string{
		"echo $N >> $A", "rm -rf $A; seq $N 99 > $A", "rm -rf $A", "mkdir -p $A; echo $N > $A/y", "mv -T $A $B",
		"test -f $A && chmod +x $A", "rm -rf $A; ln -s absent/$N $A", "git add $A", "git rm -rq --cached $A", "git mv $A $B",
		"git commit -qm $N", "git checkout -q HEAD -- $A",
	}
	var script strings.Builder
	for range length {
		fmt.Fprintf(&script, "A=%s B=%s N=%d; (%s) || true\n", paths[random.IntN(len(paths))], paths[random.IntN(len(paths))],
			random.IntN(90), commands[random.IntN(len(commands))])
	}
	return script.String()
}

// TestSlowRandomWork checks that whatever state a checkout is in, git sees the same in the sandbox, and that whatever
// is done there, both ways out give the sandbox's files.
func TestSlowRandomWork(t *testing.T) {
	t.Parallel()
	// This leaves the index as it is, and takes no notice of empty directories.
	const tree = `export GIT_INDEX_FILE=$T/index; rm -f $T/index; git add -A; git write-tree`
	for seed := range uint64(25) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			random := rand.New(rand.NewPCG(seed, 0))
			f := newFixture(t, project+randomScript(random, 8))
			const status = "git status --porcelain --untracked-files=all"
			testbed.Equal(t, "git status", f.sh(f.sandbox, status), f.sh(f.host, status))
			var earlier *Tree
			for _, branch := range []string{"one", "two"} {
				script := randomScript(random, 10)
				t.Log(script)
				final := f.step(script)
				want := f.sh(f.sandbox, tree)
				_, err := f.checkout.MakeBranch(t.Context(), &f.work, branch, "rest")
				testbed.Check(t, err)
				testbed.Equal(t, "the branch's tree", f.sh(f.host, "git rev-parse "+branch+"^{tree}"), want)
				result, err := f.apply(earlier)
				testbed.Check(t, err)
				testbed.Equal(t, "conflicts", strings.Join(result.Conflicts, " "), "")
				testbed.Equal(t, "the working tree", f.sh(f.host, tree), want)
				earlier = final
			}
		})
	}
}
