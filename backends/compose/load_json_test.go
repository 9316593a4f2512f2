package compose

import (
	"path/filepath"
	"testing"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
)

func TestProjectInJSON(t *testing.T) {
	dir := t.TempDir()
	testbed.WriteFiles(t, dir, map[string]string{
		"good.json": "\t" + `{"services": {"a": {"image": "a\/b", "init": true, "pids_limit": 50,
			"environment": {"W": "\ud83d\ude00\u0085", "S": "true"}}}}`,
		"fenced.json": "```json\n{}\n```\n",
	})
	project, err := new(Backend).load(t.Context(), container.Compose{Files: []string{filepath.Join(dir, "good.json")}})
	testbed.Check(t, err)
	service := project.Services["a"]
	testbed.Equal(t, "the image", service.Image, "a/b")
	testbed.Equal(t, "the limit", service.PidsLimit, 50)
	testbed.Equal(t, "the variables", *service.Environment["W"]+*service.Environment["S"], "😀\u0085true")

	_, err = new(Backend).load(t.Context(), container.Compose{Files: []string{filepath.Join(dir, "fenced.json")}})
	testbed.WantErr(t, err, container.ErrInvalid, "fenced.json:1:1: this is not valid JSON", "Markdown code fence")
}
