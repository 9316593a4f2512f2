package compose

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/labfile"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
	"github.com/belay-run/belay/state/snapshot"
)

func TestGoldenLabOpens(t *testing.T) {
	dir := t.TempDir()
	testbed.Check(t, os.CopyFS(dir, os.DirFS(filepath.Join("..", "..", "integ", "testdata", "golden", "v1"))))
	store, err := state.Open(dir)
	testbed.Check(t, err)
	ctx, b := t.Context(), &Backend{blobs: store.Blobs(), key: store.Key}

	manifest, err := snapshot.Load(ctx, b.blobs, "sha256:c2be4bd07c9282e3ee2bbb714a3e895c3436e11a613df08917e349cd71f41e5c")
	testbed.Check(t, err)
	for want, layers := range map[string][]snapshot.Layer{"volume\n": manifest.Lab.Volumes["data"], "container\n": manifest.Lab.Containers["app"].Layers} {
		var archive strings.Builder
		testbed.Check(t, snapshot.Merge(ctx, b.blobs, layers, &archive))
		testbed.Equal(t, "file", testbed.Untar(t, archive.String())["file"], want)
	}

	doc, err := labfile.Load(ctx, b.blobs, manifest.Image)
	testbed.Check(t, err)
	_, project, err := b.open(ctx, doc)
	testbed.Check(t, err)
	testbed.Equal(t, "a sealed variable", project.Services["app"].Environment.ToMapping()["GREETING"], "sealed")
}
