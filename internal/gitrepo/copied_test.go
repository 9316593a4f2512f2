package gitrepo

import (
	"io"
	"path/filepath"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/hostfs"
	"github.com/belay-run/belay/internal/testbed"
)

func TestCopyCheck(t *testing.T) {
	t.Parallel()
	f := newFixture(t, withSubmodule+`mkdir -p build/deep; touch build/deep/tls.key build/out lib/x.o; echo t > src/tracked.pyc
		git add -f src/tracked.pyc; mkdir -p src/new; touch src/new/file; git worktree add -q $T/linked; git clone -q --shared . $T/shared`)
	warnings := func(source string) string {
		source = filepath.Join(f.dir, source)
		check := NewCopyCheck(t.Context(), source)
		testbed.Check(t, hostfs.Walk(t.Context(), source, nil)(func(e fstree.Entry, _ io.Reader) error {
			check.See(t.Context(), e)
			return nil
		}))
		return strings.Join(check.Warnings(), "\n")
	}
	all := warnings("host")
	testbed.Contains(t, all, "git ignores: .env, build/, lib/x.o.", "would keep: .env, build/deep/tls.key.", "use repo")
	testbed.Equal(t, "a submodule's .git is warned of though it stays inside", strings.Contains(all, "points outside"), false)
	testbed.Contains(t, warnings("linked"), "points outside it, so git will not work there: .git.")
	testbed.Contains(t, warnings("shared"), "points outside it")
	testbed.Contains(t, warnings("host/lib"), "git ignores: x.o.", "there: .git, inner/.git.")
	for _, source := range []string{"host/src", "host/build", "host/build/deep", "inner"} {
		testbed.Equal(t, "the warnings for "+source, warnings(source), "")
	}
}
