package integ

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/belay-run/belay/engine/workflow"
	"github.com/belay-run/belay/internal/testbed"
)

func TestExamplesAreValid(t *testing.T) {
	files, err := filepath.Glob(example(t, "*"))
	testbed.Check(t, err)
	testbed.Equal(t, "there are examples", len(files) > 0, true)
	for _, file := range files {
		newUser(t).belay("validate", file)
	}
}

func TestWorkflowsInTheDocsParse(t *testing.T) {
	pages, err := filepath.Glob("../docs/*.md")
	testbed.Check(t, err)
	const version, sandboxes, steps = "version: 1\n", "sandboxes: {dev: {image: alpine}}\n", "steps: [{id: a, run: x}]\n"
	for _, page := range append(pages, "../README.md") {
		text, err := os.ReadFile(page)
		testbed.Check(t, err)
		for _, match := range regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(string(text), -1) {
			// A fragment gets what it lacks.
			switch block := match[1]; {
			case strings.HasPrefix(block, "version:"):
				text = []byte(block)
			case strings.HasPrefix(block, "- "):
				text = []byte(version + "inputs: {version: }\n" + sandboxes + "steps:\n" + block)
			case strings.HasPrefix(block, "sandboxes:"):
				text = []byte(version + block)
			case strings.HasPrefix(block, "network:"):
				text = []byte(version + steps + "sandboxes:\n dev:\n  image: alpine\n  " + strings.ReplaceAll(block, "\n", "\n  "))
			default:
				text = []byte(version + sandboxes + steps + block)
			}
			if _, err := workflow.Parse(page, text); err != nil {
				t.Errorf("%v\n%s", err, text)
			}
		}
	}
}

func TestApprovalExample(t *testing.T) {
	t.Parallel()
	u := newUser(t, "local")
	u.fails(4, "run", example(t, "approval"), "--id", "notes")
	testbed.Contains(t, u.belay("cp", "notes:draft/1/write:NOTES.txt", "-"), "Release notes")
	u.fails(4, "approve", "notes", "draft/1/review", "--reject", "--comment", "Mention the new flag.")
	testbed.Contains(t, u.belay("approve", "notes", "draft/2/review"), "publishing once", "Mention the new flag.")
}
