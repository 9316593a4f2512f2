//go:build slow

package integ

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
)

// project is a checkout in testdata/projects, with what a user would write to build it. Each
// has a function that returns 40 in the file source, and a test that wants 42.
type project struct {
	name, dir, source string
	mirror            mirror
	// files and install make up the setup. Each script finds the mirror at $MIRROR.
	files, install string
	// steps come first, and record is run by each step that changes the source.
	steps, record string
	test          string
	// installed is a directory that the setup makes.
	installed string
}

var projects = []project{
	{
		name: "npm", dir: "npm", source: "src/answer.ts", mirror: npmMirror,
		files: "package.json, package-lock.json", install: `npm ci --no-audit --registry "$MIRROR"`,
		test: "npm test", installed: "node_modules/semver",
	},
	{
		name: "pnpm", dir: "npm", source: "src/answer.ts", mirror: npmMirror,
		files:   "package.json, pnpm-lock.yaml",
		install: `npm install --global --prefix ~/.local --registry "$MIRROR" pnpm; pnpm install --frozen-lockfile --registry "$MIRROR"`,
		test:    "pnpm test", installed: "node_modules/.pnpm",
	},
	{
		name: "pip", dir: "pip", source: "src/answer.py", mirror: pythonMirror,
		files: "requirements.txt", install: `python3 -m venv .venv; .venv/bin/pip install -i "$MIRROR/simple" -r requirements.txt`,
		test: ".venv/bin/python -m pytest -q", installed: ".venv/lib",
	},
	{
		name: "uv", dir: "pip", source: "src/answer.py", mirror: pythonMirror,
		files: "requirements.txt",
		install: `pip install --user --break-system-packages -i "$MIRROR/simple" uv; uv venv; ` +
			`uv pip sync -i "$MIRROR/simple" requirements.txt`,
		test: "uv run --offline python -m pytest -q", installed: ".venv/lib",
	},
	{
		name: "go", dir: "go", source: "src/answer.go", mirror: filesMirror("go"),
		files: "go.*", install: `GOPROXY=$MIRROR GOSUMDB=off go mod download`,
		test: "GOPROXY=off go test ./...", installed: "~/go/pkg/mod/cache",
	},
	{
		name: "cargo", dir: "cargo", source: "src/lib.rs", mirror: cargoMirror,
		files: "Cargo.*",
		install: `mkdir src ~/.cargo; touch src/lib.rs; printf '%s\n' "net.git-fetch-with-cli = true" "build.incremental = false" ` +
			`"source.crates-io.replace-with = 'mirror'" "source.mirror.registry = '$MIRROR/index/.git'" > ~/.cargo/config.toml; ` +
			`cargo fetch --locked; rm -r src`,
		test: "cargo test --offline --lib", installed: "~/.cargo/registry",
	},
	{
		name: "maven", dir: "maven", source: "src/main/java/Answer.java", mirror: filesMirror("maven"),
		files: "pom.xml",
		install: `mkdir ~/.m2; echo "<settings><mirrors><mirror><id>mirror</id><mirrorOf>*</mirrorOf><url>$MIRROR</url></mirror>` +
			`</mirrors></settings>" > ~/.m2/settings.xml; mvn -q -B test; rm -rf target`,
		test: "mvn -q -B test", installed: "~/.m2/repository",
	},
	postgresProject,
}

var postgresProject = project{
	name: "postgres", dir: "postgres", source: "src/answer.sql",
	install: "sudo pg_ctlcluster 15 main start; sudo -u postgres createuser dev; sudo -u postgres createdb -O dev dev; " +
		"sudo pg_ctlcluster 15 main stop; mkdir ~/made",
	steps: `
  - id: db
    user: root
    service: {run: pg_ctlcluster --foreground 15 main start, ready: pg_isready}
  - id: seed
    run: psql -qc 'create table visits (n int); insert into visits values (1); create table edits (n serial)'`,
	record: `psql -qAtc 'insert into edits default values; select count(*) from edits' >> history`,
	test:   "psql -q -v ON_ERROR_STOP=1 -f src/answer.sql -f test.sql", installed: "~/made",
}

// projectWorkflow has a gate that passes at its second attempt, and a fan-out. Each step that changes
// the source adds a line to the file history, so one that is lost, or whose work is done twice, shows there.
const projectWorkflow = `
version: 1
shell: bash
env: {MIRROR: "http://localhost:PORT/mirror", REACHED: "http://localhost:PORT/reached"}
sandboxes:
  dev:
    image: PINNED
    user: dev
    sudo: true
    repo: .
    env: {PATH: "/home/dev/.local/bin:/usr/sbin:/usr/bin"}
    network: {allow: ["localhost:PORT"]}
    setup:
      files: [FILES]
      run: |
        INSTALL
steps: STEPS
  - id: edit
    run: |
      test ! -e .env
      git diff-index --quiet HEAD
      mkdir notes
      echo planned > notes/plan
      git add notes
      git commit -qm 'Write a plan'
  - id: fix
    gate:
      do:
        - id: bump
          env: {ATTEMPT: "${{ gate.attempt }}"}
          run: |
            sed -i "s/return 4[0-9]/return 4$ATTEMPT/" SOURCE
            echo "attempt $ATTEMPT" >> history
            RECORD
            git add --all
            git commit -qm "Attempt $ATTEMPT"
            curl -fsS "$REACHED/$BELAY_STEP_ID"
      check:
        - id: tidy
          run: |
            git diff-index --quiet HEAD
            git mv src lib
            git mv lib src
            python3 -c 'import os, sys; d = sys.argv[1]; os.rename(d, d + "2"); os.rename(d + "2", d)' INSTALLED
        - id: test
          run: |
            TEST
  - id: try
    foreach:
      items: [first, second]
      concurrency: 2
      pick: index
      do:
        - id: move
          env: {ITEM: "${{ item }}"}
          run: |
            git mv notes "notes-$ITEM"
            echo "branch $ITEM" >> history
            RECORD
            curl -fsS "$REACHED/$BELAY_STEP_ID"
  - id: last
    run: |
      TEST
      find . -name .git -prune -o -printf '%p %y %m %u\n' | LC_ALL=C sort > /tmp/listing
`

// tripwire holds a step that has done its work, so that the test can kill belay before the step's commit.
type tripwire struct {
	mu      sync.Mutex
	step    string
	tripped chan struct{}
}

func (w *tripwire) set(step string) <-chan struct{} {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.step = step
	w.tripped = make(chan struct{})
	return w.tripped
}

func (w *tripwire) ServeHTTP(_ http.ResponseWriter, r *http.Request) {
	w.mu.Lock()
	holds := r.URL.Path == w.step
	if holds {
		w.step = ""
		close(w.tripped)
	}
	w.mu.Unlock()
	if holds {
		<-r.Context().Done()
	}
}

// developer is a user with checkouts, and an image that is in the store already.
type developer struct {
	*user
	backend, image string
}

// onEachMachine runs a test on local as root, on local without root, and on Docker.
func onEachMachine(t *testing.T, image string, test func(d developer)) {
	for _, machine := range []string{"root", "rootless", "docker"} {
		t.Run(machine, func(t *testing.T) { test(newDeveloper(t, machine, image)) })
	}
}

func newDeveloper(t *testing.T, machine, image string) developer {
	d := developer{backend: "local"}
	switch machine {
	case "root":
		d.user = newUser(t, "local")
	case "rootless":
		d.user = newOrdinaryUser(t, true)
	default:
		d.user = newUser(t, "docker")
		d.backend = "docker"
	}
	// The checkout of this project may be out of an ordinary user's reach.
	own := filepath.Join(d.dir, "image.tar")
	testbed.Check(t, exec.CommandContext(t.Context(), "sh", "-c", `cp -lL "$0" "$1" || cp "$0" "$1"`, image, own).Run())
	d.write("version: 1\nsandboxes: {dev: {image: ./image.tar}}\nsteps: [{id: a, run: 'true'}]")
	d.belay("run", "w.yaml", "--id", "import", "--backend", d.backend)
	d.image = d.show("import").Images["dev"]
	return d
}

// at returns the same developer in a new directory, for a test of its own.
func (d developer) at(t *testing.T, name string) developer {
	d.does("mkdir " + name)
	inner := *d.user
	inner.T = t
	inner.dir = filepath.Join(d.dir, name)
	d.user = &inner
	return d
}

// does runs a script on the host as the user, and returns its output.
func (u *user) does(script string) string {
	u.Helper()
	return u.doesWith(nil, script)
}

func (u *user) doesWith(stdin []byte, script string) string {
	u.Helper()
	args := slices.Concat(u.through, []string{"sh", "-ec", script})
	cmd := exec.CommandContext(u.Context(), args[0], args[1:]...)
	cmd.Dir = u.dir
	cmd.Env = u.command().Env
	cmd.Stdin = bytes.NewReader(stdin)
	output, err := cmd.CombinedOutput()
	if err != nil {
		u.Fatalf("%s: %v\n%s", script, err, output)
	}
	return string(output)
}

// checkOut makes the user's directory a git checkout of a project, with a workflow, and a secret that git ignores.
func (u *user) checkOut(dir, workflow string) {
	u.Helper()
	files, err := exec.CommandContext(u.Context(), "tar", "-cC", filepath.Join("testdata", "projects", dir), ".").Output()
	testbed.Check(u, err)
	u.doesWith([]byte(workflow), "cat > belay.yaml")
	u.doesWith(files, `tar -x --no-same-owner; mv gitignore .gitignore; echo TOKEN=not-for-the-sandbox > .env; echo Read me. > README
		git init -q; git config user.name Test; git config user.email test@example.com; git add .; git commit -qm Start`)
}

// killAt starts belay, and kills it once the wire is tripped.
func (u *user) killAt(tripped <-chan struct{}, args ...string) {
	u.Helper()
	var output bytes.Buffer
	cmd := u.command(args...)
	cmd.Stdout = &output
	cmd.Stderr = &output
	testbed.Check(u, cmd.Start())
	exited := make(chan error, 1)
	go func() { exited <- cmd.Wait() }()
	select {
	case <-tripped:
		testbed.Check(u, cmd.Process.Signal(syscall.SIGKILL))
		<-exited
	case err := <-exited:
		u.Fatalf("belay %q ended (%v) before it could be killed\n%s", args, err, &output)
	}
}

// serve starts the project's mirror and a tripwire, and returns the workflow that uses them.
func (p project) serve(t *testing.T, image string) (workflow string, wire *tripwire) {
	mux := http.NewServeMux()
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	port := server.URL[strings.LastIndex(server.URL, ":")+1:]
	wire = new(tripwire)
	mux.Handle("/reached/", http.StripPrefix("/reached/", wire))
	if p.mirror != nil {
		mux.Handle("/mirror/", http.StripPrefix("/mirror", p.mirror(t, "http://localhost:"+port+"/mirror")))
	}
	return strings.NewReplacer(
		"PORT", port, "PINNED", image, "FILES", p.files, "INSTALLED", p.installed, "INSTALL", p.install,
		"STEPS", p.steps, "SOURCE", p.source, "RECORD", p.record, "TEST", p.test,
	).Replace(projectWorkflow), wire
}

// outcome applies a run to the user's checkout, and describes that and the sandbox's files.
func (d developer) outcome(run string) string {
	d.Helper()
	d.does("echo Edited meanwhile. >> README")
	d.belay("apply", run)
	checkout := d.does(`find . -name .git -prune -o -type f -print | LC_ALL=C sort | xargs tail -v -n +1`)
	return checkout + d.belay("cp", run+":last:/tmp/listing", "-")
}

// try takes a project through a run that is killed twice and one that is not, which must end alike.
func (p project) try(t *testing.T, d developer) {
	workflow, wire := p.serve(t, d.image)
	broken := d.at(t, p.name+"-broken")
	broken.checkOut(p.dir, workflow)
	id := p.name + "-broken"
	broken.killAt(wire.set("fix/2/bump"), "run", "--id", id, "--backend", d.backend)
	broken.killAt(wire.set("try/1/move"), "resume", id)
	broken.belay("resume", id)
	testbed.Contains(t, string(bytes.Join(bytes.Fields(stepOutput(broken.user, id, "fix")), nil)), `"attempts":2`)
	got := broken.outcome(id)

	whole := d.at(t, p.name+"-whole")
	whole.checkOut(p.dir, workflow)
	stdout, stderr, status := whole.try("run", "--id", p.name, "--backend", d.backend)
	if status != 0 {
		t.Fatalf("the unbroken run exited with %d\n%s%s", status, stdout, stderr)
	}
	testbed.Contains(t, stderr, "dev:setup", "reused")
	if strings.Contains(stderr, "is restored without") {
		t.Errorf("a restore dropped something:\n%s", stderr)
	}
	want := whole.outcome(p.name)
	testbed.Contains(t, want, "return 42", "attempt 1\n", "attempt 2\n", "branch second\n", "notes-second/plan", "Edited meanwhile.")
	if got != want {
		t.Errorf("the run that was killed ends differently:\n%s", differences(t, want, got))
	}
	testbed.Equal(t, "the files that git ignores", whole.does("git ls-files --others --ignored --exclude-standard"), ".env\n")
}

func stepOutput(u *user, run, id string) []byte {
	for _, step := range u.show(run).Steps {
		if step.ID == id {
			return step.Output
		}
	}
	return nil
}

func differences(t *testing.T, want, got string) string {
	dir := t.TempDir()
	testbed.WriteFiles(t, dir, map[string]string{"want": want, "got": got})
	cmd := exec.CommandContext(t.Context(), "diff", "-u", "want", "got")
	cmd.Dir = dir
	output, _ := cmd.Output() // it exits with 1, as they differ
	return fmt.Sprintf("%.4000s", output)
}

func TestSlowProjects(t *testing.T) {
	onEachMachine(t, testbed.Toolchains(t), func(d developer) {
		for _, p := range projects {
			d.Run(p.name, func(t *testing.T) {
				t.Parallel()
				p.try(t, d)
			})
		}
	})
}

// This is the part of TestSlowProjects that needs only the smaller image.
func TestSlowProjectWithADatabase(t *testing.T) {
	t.Parallel()
	postgresProject.try(t, newDeveloper(t, "root", testbed.Debian(t)))
}
