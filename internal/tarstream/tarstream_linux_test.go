package tarstream_test

import (
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/rootfs"
	"github.com/belay-run/belay/internal/tarstream"
	"github.com/belay-run/belay/internal/testbed"
)

func FuzzLayer(f *testing.F) {
	plain := testbed.Tar(f, testbed.File{Name: "d/"}, testbed.File{Name: "d/.wh..wh..opq"}, testbed.File{Name: "d/f", Content: "x"})
	f.Add(plain, testbed.Tar(f, testbed.File{Name: ".wh.d"}, testbed.File{Name: "l", Link: "/"}, testbed.File{Name: "m", Link: "l", Hard: true}))
	f.Fuzz(func(t *testing.T, lower, upper []byte) {
		check := func(e fstree.Entry, _ io.Reader) error {
			if !filepath.IsLocal(e.Path) || e.Kind == fstree.Hardlink && !filepath.IsLocal(e.Target) || e.Size < 0 {
				t.Fatalf("the entry %+v was let through", e)
			}
			return nil
		}
		// Any of these may refuse.
		_ = tarstream.Read(bytes.NewReader(lower), tarstream.Plain)(check)
		_ = tarstream.Read(bytes.NewReader(lower), tarstream.Layer)(check)
		_ = tarstream.Merge([]io.Reader{bytes.NewReader(lower), bytes.NewReader(upper)})(check)
	})
}

func listing(dir string) string {
	var text strings.Builder
	_ = filepath.WalkDir(dir, func(p string, d fs.DirEntry, err error) error {
		content, _ := os.ReadFile(p)
		fmt.Fprintln(&text, p[len(dir):], d.Type(), string(content), err)
		return nil
	})
	return text.String()
}

func TestMergedLayersGiveTheSameFiles(t *testing.T) {
	paths := rapid.StringMatching(`((a|b|\.wh\.a)/){0,2}(a|b|\.wh\.a|\.wh\.\.wh\.\.opq)`)
	rapid.Check(t, func(r *rapid.T) {
		var roots [3]*rootfs.Root
		for i := range roots {
			dir := t.TempDir()
			testbed.WriteFiles(t, dir, map[string]string{"a/a/a": "base", "a/b": "base", "b": "base"})
			var err error
			roots[i], err = rootfs.Open(dir)
			testbed.Check(t, err)
			defer roots[i].Close()
		}
		source, stepwise, atOnce := &rootfs.Source{Root: roots[0]}, roots[1], roots[2]
		tree, err := fstree.Baseline(t.Context(), source)
		testbed.Check(t, err)
		var layers []io.Reader
		for i := range rapid.IntRange(1, 5).Draw(r, "layers") {
			for _, p := range rapid.SliceOfN(paths, 1, 4).Draw(r, "paths") {
				p = source.Root.Path() + "/" + p
				// What fails, as below a file, changes nothing.
				switch _ = os.RemoveAll(p); rapid.IntRange(0, 2).Draw(r, "becomes") {
				case 1:
					_ = os.MkdirAll(p, 0o755)
				case 2:
					_ = os.WriteFile(p, fmt.Append(nil, i), 0o644)
				}
			}
			changes, err := fstree.Diff(t.Context(), source, tree)
			testbed.Check(t, err)
			var layer bytes.Buffer
			testbed.Check(t, tarstream.Write(&layer, tarstream.Layer, changes.Stream(t.Context())))
			tree, layers = changes.Tree, append(layers, bytes.NewReader(layer.Bytes()))
			testbed.Check(t, stepwise.Apply(tarstream.Read(&layer, tarstream.Layer)))
		}
		testbed.Check(t, atOnce.Apply(tarstream.Merge(layers)))
		for _, root := range roots[1:] {
			if got, want := listing(root.Path()+"/"), listing(source.Root.Path()+"/"); got != want {
				r.Fatalf("got\n%s\nwant\n%s", got, want)
			}
		}
	})
}

func TestLimitsBindTheWriter(t *testing.T) {
	huge := fstree.Entry{Path: "sparse", Meta: fstree.Meta{Kind: fstree.File, Size: 1 << 50}}
	err := tarstream.Write(io.Discard, tarstream.Layer, func(sink fstree.Sink) error { return sink(huge, nil) })
	testbed.WantErr(t, err, container.ErrInvalid, "sparse", "128 GiB")
}
