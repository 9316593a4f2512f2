package integ

import (
	"fmt"
	"io"
	"log"
	"maps"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-containerregistry/pkg/registry"
	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
)

// pages returns the text of each, by its path from this directory.
func pages(t *testing.T) map[string]string {
	files, _ := filepath.Glob("../docs/*.md")
	texts := map[string]string{}
	for _, file := range append(files, "../README.md", "../CONTRIBUTING.md") {
		text, err := os.ReadFile(file)
		testbed.Check(t, err)
		texts[file] = string(text)
	}
	return texts
}

func TestDocsNameWhatExists(t *testing.T) {
	t.Parallel()
	helps, all := newUser(t).helps(), pages(t)
	for page, text := range all {
		for _, match := range regexp.MustCompile("`(belay [a-z]+)( [a-z]+)?([^`|]*)`").FindAllStringSubmatch(text, -1) {
			help, known := helps[match[1]+match[2]]
			if !known {
				help, known = helps[match[1]]
			}
			for _, flag := range regexp.MustCompile(` (--?[a-z][\w-]*)`).FindAllStringSubmatch(match[3], -1) {
				known = known && slices.Contains(flagsIn(help), flag[1])
			}
			testbed.Equal(t, page+": there is "+match[0], known, true)
		}
		for _, match := range regexp.MustCompile(`\]\(([^):#]*)(?:#([\w-]+))?\)`).FindAllStringSubmatch(text, -1) {
			target := page
			if match[1] != "" {
				target = filepath.Join(filepath.Dir(page), match[1])
			}
			_, err := os.Stat(target)
			heading := regexp.MustCompile(`(?im)^#+ ` + strings.ReplaceAll(match[2], "-", "[ -]") + "$")
			testbed.Equal(t, page+": there is "+match[0], err == nil && (match[2] == "" || heading.MatchString(strings.NewReplacer(",", "", "'", "", "`", "").Replace(all[target]))), true)
		}
	}
}

// reader is a user who types what the docs show. Each image there stands for one on
// loopback, with the programs of testdata/reader/bin in place of those that need the internet.
type reader struct {
	*user
	standIns *strings.Replacer
}

func newReader(t *testing.T, moreStandIns ...string) reader {
	u := newUser(t, "local")
	u.withoutDocker("local")
	testbed.Check(t, os.CopyFS(u.dir, os.DirFS("testdata/reader")))
	files := append(testbed.BusyboxFiles(t), testbed.Installed(t, "bash")...)
	for _, name := range []string{"claude", "npm", "make", "psql", "pg_ctlcluster", "pg_isready", "git", "go"} {
		files = append(files, testbed.Program(t, "usr/local/bin/"+name, "testdata/reader/bin/"+map[bool]string{true: "claude", false: "other"}[name == "claude"]))
	}
	files = append(files, testbed.File{Name: "www/index.html", Content: "Hello"})
	server := httptest.NewServer(registry.New(registry.Logger(log.New(io.Discard, "", 0))))
	t.Cleanup(server.Close)
	host := server.Listener.Addr().String()
	image := (&testbed.Registry{Server: server, Host: host}).Push(t, "stand-in:1",
		testbed.Image(t, v1.Config{Cmd: []string{"sh", "-c", "trap exit TERM; httpd -f -h /www & wait"}}, testbed.Layer(t, files)))
	_, port, _ := strings.Cut(testbed.FreeAddress(t), ":")
	moreStandIns = append(moreStandIns, "ghcr.io", host, "/tmp/belay.sock", filepath.Join(shortDir(t), "sock"), "8080:80", port+":80", "7878", port, "--rm busybox", "--rm "+image)
	for _, name := range []string{"node:22", "alpine:3", "nginx:1.27", "golang:1.26"} {
		moreStandIns = append(moreStandIns, name, image)
	}
	checkout, _ := filepath.Abs("..")
	u.env = append(u.env, "PATH="+bin+":"+os.Getenv("PATH"), "HOME="+t.TempDir(), "CHECKOUT="+checkout, "IMAGE="+image,
		"ANTHROPIC_API_KEY=made-up-key", "DATABASE_URL=made-up-url", "GITHUB_TOKEN=made-up-token")
	return reader{u, strings.NewReplacer(moreStandIns...)}
}

// types runs commands in bash, after testdata/reader/prelude.sh. All must succeed.
func (r reader) types(commands string) string {
	r.Helper()
	commands = regexp.MustCompile(`(?m) &( +#.*)?$`).ReplaceAllString(r.standIns.Replace(commands), "") // the prelude sees to that
	cmd := exec.CommandContext(r.Context(), "bash", "-c", ". ./prelude.sh\n"+commands)
	cmd.Dir, cmd.Env = r.dir, r.command().Env
	out, err := cmd.CombinedOutput()
	if err != nil {
		r.Fatalf("%v\n%s", err, out)
	}
	return string(out)
}

// commandsOf returns a page's blocks as a script, in which each workflow is saved and run. A fragment gets what it lacks.
func commandsOf(page string) string {
	const version, steps = "version: 1\n", "steps: [{id: a, run: ls}]\n"
	const sandboxes = "sandboxes:\n  dev:\n    image: alpine:3\n    copy: {.: /workspace}\n"
	var script strings.Builder
	for _, match := range regexp.MustCompile("(?s)```(yaml|sh)\n(.*?)```").FindAllStringSubmatch(page, -1) {
		block := match[2]
		switch {
		case match[1] == "sh":
			script.WriteString(block)
			continue
		case strings.HasPrefix(block, "version:"):
		case strings.HasPrefix(block, "- "):
			block = version + "inputs: {version: {default: v2}}\n" + sandboxes + "steps:\n" + block
		case strings.HasPrefix(block, "sandboxes:"):
			block = version + block
		case strings.HasPrefix(block, "network:"):
			block = version + steps + sandboxes + "    " + strings.ReplaceAll(block, "\n", "\n    ")
		default:
			block = version + sandboxes + steps + block
		}
		fmt.Fprintf(&script, "cat > belay.yaml <<'END'\n%s\nEND\nbelay run\n", block)
	}
	return script.String()
}

// workersPage needs servers, so a slow test runs it.
const workersPage = "../docs/workers.md"

func TestDocsRun(t *testing.T) {
	t.Parallel()
	for page, text := range pages(t) {
		if commands := commandsOf(text); commands != "" && page != workersPage {
			t.Run(filepath.Base(page), func(t *testing.T) {
				t.Parallel()
				newReader(t).types(commands)
			})
		}
	}
}

func TestAgentTemplatesRun(t *testing.T) {
	t.Parallel()
	for _, template := range []string{"fix-tests", "best-of-three"} {
		r := newReader(t)
		text := r.belay("init", template, "-o", "-")
		testbed.WriteFiles(t, r.dir, map[string]string{"belay.yaml": r.standIns.Replace(text)})
		commands := strings.Join(regexp.MustCompile(`(?m)^#   .*`).FindAllString(text, -1), "\n")
		testbed.Contains(t, r.types(strings.ReplaceAll(commands, "#   ", "")+"\ncat edited"), "by the agent")
	}
}

// examplesIn returns the commands below a help's heading for them.
func examplesIn(help string) string {
	_, examples, _ := strings.Cut(help, "\nExamples:\n")
	examples, _, _ = strings.Cut(examples, "\n\n")
	return examples
}

func TestEachHelpHasExamplesThatRun(t *testing.T) {
	t.Parallel()
	helps := newUser(t).helps()
	for _, command := range slices.Sorted(maps.Keys(helps)) {
		examples := examplesIn(helps[command])
		testbed.Contains(t, examples, command)
		if command == "belay worker" { // as for workersPage
			continue
		}
		t.Run(command, func(t *testing.T) {
			testbed.ShortFormIs(t, "belay", "belay_run", "belay_resume", "belay_fork", "belay_diff", "belay_apply")
			t.Parallel()
			before := "cp nightly.yaml belay.yaml; belay run --id nightly --input image=$IMAGE\n"
			switch {
			case command == "belay" || command == "belay init" || strings.HasPrefix(command, "belay completion"):
				before = ""
			case command == "belay deploy abort":
				before = "while_updating "
			case strings.HasPrefix(command, "belay deploy "):
				before = "belay deploy nginx:1.27 --name web\n"
			}
			r := newReader(t)
			if strings.Contains(examples, "--backend docker") {
				dockertest.Client(t)
				r.env = slices.DeleteFunc(r.env, func(pair string) bool { return strings.HasPrefix(pair, "DOCKER_") || strings.HasPrefix(pair, "HOME=") })
			}
			r.types(before + examples)
		})
	}
}
