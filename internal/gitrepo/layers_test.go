package gitrepo

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/testbed"
)

// layerOf makes a layer of entries such as "dir/", "opaque/!", "-deleted", "file=content", "link=>other" and "fifo|".
func layerOf(text string) Layer {
	return Layer{ID: text, Entries: func(sink fstree.Sink) error {
		for word := range strings.FieldsSeq(text) {
			name, content, isFile := strings.Cut(word, "=")
			e := fstree.Entry{Path: strings.Trim(name, "-/!|")}
			switch {
			case strings.HasPrefix(content, ">"):
				e.Kind = fstree.Hardlink
				e.Target = content[1:]
			case isFile:
				e.Kind = fstree.File
				e.Size = int64(len(content))
			case strings.HasPrefix(name, "-"):
				e.Kind = fstree.Whiteout
			case strings.HasSuffix(name, "|"):
				e.Kind = fstree.FIFO
			default:
				e.Kind = fstree.Dir
				e.Opaque = strings.HasSuffix(name, "!")
			}
			if err := sink(e, strings.NewReader(content)); err != nil {
				return err
			}
		}
		return nil
	}}
}

func TestTreeAddsUpLayers(t *testing.T) {
	const first = "tmp/ tmp/x=0 w/ w/a=1 w/d/ w/d/b=2"
	for second, want := range map[string]string{
		"":                            "a=1 d/b=2",
		"w/ w/a=3 w/d/ -w/d/b":        "a=3",
		"w/ -w/d":                     "a=1",
		"w/ w/d/! w/d/c=3":            "a=1 d/c=3",
		"w/ w/a/ w/a/c=3 w/d=4":       "a/c=3 d=4",
		"w/! w/c=3":                   "c=3",
		"w/ w/a| w/c=>w/a":            "c= d/b=2",
		"tmp/ tmp/y=3 w/ w/a=>tmp/y":  "a=3 d/b=2",
		"-w":                          "",
		"w/ w/.gitignore=3 w2/ w2/a=": ".gitignore=3 a=1 d/b=2",
	} {
		reader, err := NewReader("/w", t.TempDir())
		testbed.Check(t, err)
		tree, err := reader.Tree([]Layer{layerOf(first), layerOf(second)})
		testbed.Check(t, err)
		var got []string
		for _, p := range slices.Sorted(maps.Keys(tree.files)) {
			text, err := tree.text(p)
			testbed.Check(t, err)
			got = append(got, fmt.Sprintf("%s=%s", p, text))
		}
		testbed.Equal(t, "the files after "+second, strings.Join(got, " "), want)
		testbed.Check(t, reader.Close())
	}
}
