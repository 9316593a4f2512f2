package ignore_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path"
	"regexp"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/ignore"
	"github.com/belay-run/belay/internal/testbed"
)

func TestAgreesWithGit(t *testing.T) { compareWithGit(t, 1, 120) }

var (
	names = []string{"a", "a", "b", "b", "ab", "a.b", "B", "7", "é", "a b", "a ", "-", "]", "[a]", "!a", "#a", `\`, "*", "\t"}
	// pieces are what patterns are made of, besides names.
	pieces = []string{
		"*", "*", "*", "**", "**", "***", "?", "??", "/", "/", "/", "/", "**/", "/**", "/**/", `\/`, `\`, `\ `, " ", `\*`,
		"[ab]", "[!a]", "[^a]", "[a-c]", "[b-a]", "[]a]", "[!]]", "[a-]", "[--a]", `[\]]`, `[A-\]]`, "[a/]", "[é]", "[",
		"[[:alpha:]]", "[[:upper:][:digit:]]", "[![:punct:]]", "[[:space:]]", "[[:digit:]-b]", "[[:no:]]", "[[:a]", "[[:]",
	}
	// starsAfterText matches patterns such as a**/b.
	starsAfterText = regexp.MustCompile(`^[^*?[\\]*[^*?[\\/]\*\*`)
)

func pick(r *rand.Rand, from []string) string { return from[r.IntN(len(from))] }

func randomPattern(r *rand.Rand) string {
	pattern := pick(r, []string{"", "", "", "!", "/", "!/"})
	for range 1 + r.IntN(4) {
		if r.IntN(2) == 0 {
			pattern += pick(r, names[:5+r.IntN(len(names)-4)])
		} else {
			pattern += pick(r, pieces[:15+r.IntN(len(pieces)-14)])
		}
	}
	return pattern + pick(r, []string{"", "", "", "", "/", " ", "\r"})
}

// tree is a directory with two ignore files, of which the second is in its directory a.
type tree struct {
	top          string
	outer, inner string
	// isDir has every path.
	isDir map[string]bool
}

func randomTree(r *rand.Rand, top string, usable func(pattern string) bool) tree {
	text := func(lines int) (text string) {
		for range lines {
			pattern := randomPattern(r)
			if usable(pattern) {
				text += pattern + "\n"
			}
		}
		return text
	}
	tr := tree{top: top, outer: text(1 + r.IntN(6)), inner: text(r.IntN(3)), isDir: map[string]bool{top + "/a": true}}
	for range 12 {
		name := top
		for range 1 + r.IntN(4) {
			tr.isDir[name] = true
			name = path.Join(name, pick(r, names[:4+r.IntN(len(names)-3)]))
		}
		_, exists := tr.isDir[name]
		if !exists {
			tr.isDir[name] = false
		}
	}
	return tr
}

// askGit writes the trees in a new repository, and returns the paths that git ignores.
func askGit(t *testing.T, trees ...tree) map[string]bool {
	t.Helper()
	files := map[string]string{}
	var paths bytes.Buffer
	for _, tr := range trees {
		files[tr.top+"/.gitignore"] = tr.outer
		files[tr.top+"/a/.gitignore"] = tr.inner
		for name, isDir := range tr.isDir {
			paths.WriteString(name + "\x00")
			if !isDir {
				files[name] = ""
			}
		}
	}
	dir := t.TempDir()
	testbed.WriteFiles(t, dir, files)
	const script = "git init -q . && git -c core.ignoreCase=false -c core.excludesFile= check-ignore --stdin -z"
	git := exec.CommandContext(t.Context(), "sh", "-c", script)
	git.Dir = dir
	git.Stdin = &paths
	git.Stderr = os.Stderr
	out, err := git.Output()
	exit, exited := errors.AsType[*exec.ExitError](err)
	if !exited || exit.ExitCode() != 1 { // which means that nothing is ignored
		testbed.Check(t, err)
	}
	ignored := map[string]bool{}
	for name := range strings.SplitSeq(string(out), "\x00") {
		ignored[name] = true
	}
	return ignored
}

func compareWithGit(t *testing.T, seed uint64, count int) {
	_, err := exec.LookPath("git")
	testbed.Need(t, "git", err)
	// Releases of git differ on whether the ** of a**/b crosses directories. Here it does.
	probe := tree{top: "probe", outer: "a**/b", isDir: map[string]bool{"probe/a/x/b": false}}
	crosses := askGit(t, probe)["probe/a/x/b"]
	usable := func(pattern string) bool { return crosses || !starsAfterText.MatchString(pattern) }

	r := rand.New(rand.NewPCG(seed, 0))
	trees := make([]tree, count)
	for i := range trees {
		trees[i] = randomTree(r, fmt.Sprint("t", i), usable)
	}
	ignored := askGit(t, trees...)
	total := 0
	for _, tr := range trees {
		var m ignore.Matcher
		m.Add(tr.top, tr.outer)
		m.Add(tr.top+"/a", tr.inner)
		for name, isDir := range tr.isDir {
			total++
			if m.Ignores(name, isDir) != ignored[name] {
				t.Fatalf("seed %d: with %q, and %q in a, git ignores %q (directory: %v): %v",
					seed, tr.outer, tr.inner, name, isDir, ignored[name])
			}
		}
	}
	if len(ignored) < total/20 || len(ignored) > total*19/20 {
		t.Errorf("git ignores %d of %d paths, which tells too little", len(ignored), total)
	}
	t.Logf("git ignores %d of %d paths", len(ignored), total)
}
