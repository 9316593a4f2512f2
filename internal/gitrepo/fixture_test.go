package gitrepo

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/hostfs"
	"github.com/belay-run/belay/internal/tarstream"
	"github.com/belay-run/belay/internal/testbed"
)

const testConfig = `[user]
	name = Ada
	email = ada@example.com
[init]
	defaultBranch = main
[protocol "file"]
	allow = always
[uploadpack]
	allowFilter = true
[core]
	fsync = none
[maintenance]
	auto = false
`

// TestMain gives git a user of the tests' own.
func TestMain(m *testing.M) {
	home, err := os.MkdirTemp("", "belay-git-")
	if err == nil {
		err = os.WriteFile(filepath.Join(home, ".gitconfig"), []byte(testConfig), 0o600)
	}
	for name, value := range map[string]string{"HOME": home, "XDG_CONFIG_HOME": home, "GIT_CONFIG_NOSYSTEM": "1"} {
		if err == nil {
			err = os.Setenv(name, value)
		}
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	status := m.Run()
	_ = os.RemoveAll(home)
	os.Exit(status)
}

// project is a script that makes the checkout that most cases start from.
const project = `
git init -q
seq 1 20 > a.txt; seq 101 120 > b.txt; mkdir src; seq 201 220 > src/c.txt
printf '.env\n*.pyc\nbuild/\n' > .gitignore; echo SECRET=1 > .env
git add .; git commit -qm first
`

// fixture is a checkout, and a directory that stands for the sandbox that it went into.
type fixture struct {
	*testing.T
	// dir holds the others, and is $T in scripts.
	dir, host, sandbox string
	checkout           *Checkout
	reader             *Reader
	work               Work
	warnings           []string
}

// newFixture runs a script in the directory host, and packs the checkout there.
func newFixture(t *testing.T, script string) *fixture {
	t.Helper()
	_, err := exec.LookPath("git")
	testbed.Need(t, "git", err)
	dir, err := filepath.EvalSymlinks(t.TempDir())
	testbed.Check(t, err)
	f := &fixture{T: t, dir: dir, host: filepath.Join(dir, "host"), sandbox: filepath.Join(dir, "sandbox")}
	testbed.Check(t, os.Mkdir(f.host, 0o755))
	testbed.Check(t, os.Mkdir(f.sandbox, 0o755))
	f.sh(f.host, script)

	f.checkout, err = Open(t.Context(), f.host)
	testbed.Check(t, err)
	f.reader, err = NewReader("/workspace", t.TempDir())
	testbed.Check(t, err)
	t.Cleanup(func() { testbed.Check(t, f.reader.Close()) })
	f.work.Warn = func(format string, args ...any) { f.warnings = append(f.warnings, fmt.Sprintf(format, args...)) }
	packed := f.layer(func(sink fstree.Sink) (err error) {
		opts := PackOptions{TempDir: t.TempDir(), StateDir: filepath.Join(f.host, "state"), Warn: f.work.Warn}
		f.work.Repositories, err = f.checkout.Pack(t.Context(), sink, opts)
		return err
	})
	f.work.Packed = f.tree(packed)
	f.work.Initial = f.work.Packed
	f.work.Final = f.work.Packed
	testbed.Check(t, hostfs.Extract(f.sandbox, func(sink fstree.Sink) error {
		return packed.Entries(fstree.Renamed(sink, "workspace", "."))
	}))
	return f
}

// layer stores entries as those of /workspace.
func (f *fixture) layer(entries fstree.Stream) Layer {
	f.Helper()
	var archive strings.Builder
	testbed.Check(f, tarstream.Write(&archive, tarstream.Plain, func(sink fstree.Sink) error {
		return entries(fstree.Moved(sink, "workspace"))
	}))
	open := func() (io.ReadCloser, error) { return io.NopCloser(strings.NewReader(archive.String())), nil }
	return Layer{ID: fmt.Sprintf("%p", &archive), Entries: tarstream.Open(open, tarstream.Plain)}
}

func (f *fixture) tree(layers ...Layer) *Tree {
	f.Helper()
	tree, err := f.reader.Tree(layers)
	testbed.Check(f, err)
	return tree
}

// sh runs a script that must succeed, and returns its output, trimmed. In it, "is A B" asserts that two texts are
// the same, and "no COMMAND" that a command fails.
func (f *fixture) sh(dir, script string) string {
	f.Helper()
	const helpers = `is() { [ "$1" = "$2" ] || { printf 'got:\n%s\nwant:\n%s\n' "$1" "$2"; exit 1; }; }
no() { if "$@"; then echo "did not fail: $*"; exit 1; fi; }
`
	cmd := exec.CommandContext(f.Context(), "sh", "-exc", helpers+script)
	cmd.Dir = dir
	cmd.Env = append(os.Environ(), "T="+f.dir)
	var trace strings.Builder
	cmd.Stderr = &trace
	out, err := cmd.Output()
	if err != nil {
		f.Fatalf("in %s: %v\n%s%s", filepath.Base(dir), err, trace.String(), out)
	}
	return strings.TrimSpace(string(out))
}

// step runs a script in the sandbox, and takes a snapshot.
func (f *fixture) step(script string) *Tree {
	f.Helper()
	f.sh(f.sandbox, script)
	f.work.Final = f.tree(f.layer(hostfs.Walk(f.Context(), f.sandbox, nil)))
	return f.work.Final
}

func (f *fixture) apply(earlier *Tree) (*Result, error) {
	f.Helper()
	checkout, err := Open(f.Context(), f.host)
	testbed.Check(f, err)
	return checkout.Apply(f.Context(), &f.work, ApplyOptions{Earlier: earlier, StateDir: filepath.Join(f.host, "state")})
}

// contents describes all that is below a directory but for times, and for what a filter leaves out.
func (f *fixture) contents(dir string, filter hostfs.Filter) string {
	f.Helper()
	var text strings.Builder
	testbed.Check(f, hostfs.Walk(f.Context(), dir, filter)(func(e fstree.Entry, content io.Reader) error {
		fmt.Fprintf(&text, "%q %d %o %q", e.Path, e.Kind, e.Mode, e.Target)
		if e.Kind == fstree.File {
			id, err := formatSHA1.blobID(io.NewSectionReader(content.(io.ReaderAt), 0, e.Size))
			if err != nil {
				return err
			}
			text.WriteString(id)
		}
		text.WriteString("\n")
		return nil
	}))
	return text.String()
}

// withoutGit is a filter for contents.
func withoutGit(p string, _ bool) (bool, error) { return !inGitDir(p), nil }
