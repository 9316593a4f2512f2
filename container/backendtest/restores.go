package backendtest

import (
	"bytes"
	"fmt"
	"path"
	"slices"
	"strings"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
)

// trial is one check that a restore changes no result. Restores are slow, so
// many stories go on side by side, and each restore falls at another point of each.
type trial struct {
	seed    uint64
	stories int
	// rounds has, for each stretch between two restores, the most operations that a story has in it.
	rounds []int
}

var restoreCases = map[string]func(*fixture){
	"RestoreChangesNoResult": trial{seed: 1, stories: 64, rounds: []int{24, 24}}.run,
}

// record is what came of each operation, in order.
type record struct {
	operations []operation
	results    []string
}

// run does the same operations in a sandbox that lives throughout, and in one that is restored after each round.
func (t trial) run(f *fixture) {
	spec := f.spec()
	if f.caps.Shell {
		config := v1.Config{Volumes: map[string]struct{}{"/volume": {}}}
		spec.Image = testbed.Layout(f, testbed.Image(f, config, f.tools, testbed.Layer(f, storyFiles(t.stories))))
	}
	live := f.create(spec)
	narrator := newNarrator(t.seed, f.caps)
	var history record
	var restored box
	var lastOfLive container.SnapshotRef

	for round, most := range t.rounds {
		var operations []operation
		for story := range t.stories {
			for range 1 + narrator.random.IntN(most) {
				operations = append(operations, narrator.operation(story))
			}
		}
		operations = append(operations, t.trees()...)
		want := live.perform(operations)
		lastOfLive = live.snapshot()
		operations, want = f.withoutRefusedRenames(operations, want)

		ref := lastOfLive // the first round is the same sandbox's, with no restore before it
		if round > 0 {
			t.compare(f, &history, operations, want, restored.perform(operations))
			ref = restored.snapshot()
			f.check(f.backend.Destroy(f.Context(), restored.Handle))
		}
		history.add(operations, want)
		restored = f.restore(ref)
	}

	want := live.perform(t.trees())
	t.compare(f, &history, t.trees(), want, restored.perform(t.trees()))
	if len(t.rounds) > 2 { // the live sandbox's own snapshots have then been through much that the other's have not
		t.compare(f, &history, t.trees(), want, f.restore(lastOfLive).perform(t.trees()))
	}
	history.wantVariety(f)
}

// trees returns operations that describe each story's files.
func (t trial) trees() (operations []operation) {
	for story := range t.stories {
		operations = append(operations, operation{story: story, name: "tree", p: ".", q: "."})
	}
	return operations
}

func (r *record) add(operations []operation, results []string) {
	r.operations = append(r.operations, operations...)
	r.results = append(r.results, results...)
}

// withoutRefusedRenames drops the renames of the image's directories that even
// the live sandbox refused. They changed nothing, and a restored one may allow more.
func (f *fixture) withoutRefusedRenames(operations []operation, results []string) ([]operation, []string) {
	var kept record
	for i, o := range operations {
		switch {
		case !strings.HasPrefix(results[i], "EXDEV"):
			kept.add(operations[i:i+1], results[i:i+1])
		case f.caps.ImageRenames || !hasImageFiles(o.story):
			f.Fatalf("a live sandbox gave EXDEV for %v", o)
		}
	}
	return kept.operations, kept.results
}

// compare fails at the first result that differs, and tells that story up to there.
func (t trial) compare(f *fixture, history *record, operations []operation, want, got []string) {
	f.Helper()
	for i, failed := range operations {
		if got[i] == want[i] {
			continue
		}
		var story strings.Builder
		tell := func(operations []operation, results []string) {
			for j, o := range operations {
				if o.story != failed.story {
					continue
				}
				if o.name == "tree" {
					story.WriteString("(restore)\n")
				} else {
					fmt.Fprintf(&story, "%s: %s\n", strings.TrimSpace(o.String()), results[j])
				}
			}
		}
		tell(history.operations, history.results)
		tell(operations[:i], want)
		lines := strings.NewReplacer("; ", "\n\t")
		f.Fatalf("with the seed %d, after\n%sthe operation %vgave, with no restore:\n\t%s\nand with restores:\n\t%s",
			t.seed, &story, failed, lines.Replace(want[i]), lines.Replace(got[i]))
	}
}

// wantVariety makes sure that the trial tried something: each kind of operation has to have succeeded.
func (r *record) wantVariety(f *fixture) {
	succeeded := map[string]bool{}
	for i, o := range r.operations {
		if strings.HasPrefix(r.results[i], "ok") {
			succeeded[o.name] = true
		}
	}
	// An attribute is seldom there to be removed.
	kinds := slices.DeleteFunc(kindsFor(f.caps), func(k kindOfOperation) bool { return k.name == "removexattr" })
	for _, kind := range kinds {
		if !succeeded[kind.name] {
			f.Errorf("no %s succeeded", kind.name)
		}
	}
}

// perform returns the result of each operation.
func (b box) perform(operations []operation) (results []string) {
	b.Helper()
	if !b.caps.Shell {
		for _, o := range operations {
			results = append(results, b.performWithoutShell(o))
		}
		return results
	}
	var input strings.Builder
	for _, o := range operations {
		input.WriteString(o.String())
	}
	output := b.must(container.Cmd{Argv: []string{"probe", "operations"}, Stdin: strings.NewReader(input.String())})
	results = strings.Split(output, "\n")
	if len(results) != len(operations) {
		b.Fatalf("%d operations gave %d results", len(operations), len(results))
	}
	return results
}

// performWithoutShell makes do with the calls that every backend has.
func (b box) performWithoutShell(o operation) string {
	dir := storyDir(o.story)
	copyIn := func(files ...testbed.File) error {
		return b.archiver.CopyIn(b.Context(), b.Handle, dir, bytes.NewReader(testbed.Tar(b.T, files...)))
	}
	var result string
	var err error
	switch o.name {
	case "write":
		err = b.backend.CopyTo(b.Context(), b.Handle, []container.InputFile{{Path: path.Join(dir, o.p), Content: fmt.Append(nil, o.n)}})
	case "read":
		var files []container.CapturedFile
		files, err = b.capture(path.Join(dir, o.p))
		result = fmt.Sprintf("%q", files)
	case "mkdir":
		err = copyIn(testbed.File{Name: o.p + "/", Mode: int64(0o700 | o.n&0o77)})
	case "symlink":
		err = copyIn(testbed.File{Name: o.p, Link: path.Base(o.q)})
	case "link":
		err = copyIn(testbed.File{Name: o.q, Content: fmt.Sprint(o.n)}, testbed.File{Name: o.p, Link: o.q, Hard: true})
	case "remove-all":
		result = fmt.Sprint(b.exec(container.Cmd{Argv: []string{"rm", "-r", path.Join(dir, o.p)}}).ExitCode)
	case "tree":
		err = copyIn(testbed.File{Name: "./"})
		result = strings.ReplaceAll(b.list(dir), "\n", "; ")
	}
	if err != nil {
		return err.Error()
	}
	return "ok " + result
}
