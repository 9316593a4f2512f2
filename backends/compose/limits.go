package compose

import (
	"errors"

	"go.yaml.in/yaml/v4"

	"github.com/belay-run/belay/internal/hostfs"
	"github.com/belay-run/belay/internal/textfile"
	"github.com/belay-run/belay/internal/yamlfile"
)

// Limits on a Compose file, with its aliases expanded. Compose's loader has none.
const (
	maxValues = 200_000
	maxDepth  = 64
)

// checkSize refuses a file that is over the limits or is not text, or that includes or
// extends such a one. What it cannot read, it leaves for the loader to explain.
func checkSize(file string, seen map[string]bool) error {
	text, err := textfile.ReadText(file)
	if _, notText := errors.AsType[*textfile.Error](err); notText {
		return invalid("%w", err)
	}
	if err != nil || seen[file] {
		return nil //nolint:nilerr // as above
	}
	seen[file] = true
	documents, _ := yamlfile.Documents(text) // the loader gets no further than this does
	for _, doc := range documents {
		walk := sizeWalk{room: maxValues}
		if !walk.fits(doc, 1, false) {
			return invalid("%s, with its aliases expanded, is over the limit of %d values or %d levels", file, maxValues, maxDepth)
		}
		for _, other := range walk.others {
			if err := checkSize(hostfs.Beside(file, other), seen); err != nil {
				return err
			}
		}
	}
	return nil
}

type sizeWalk struct {
	room int
	// others has the text below include and extends, some of which is paths.
	others []string
}

func (w *sizeWalk) fits(n *yaml.Node, depth int, refers bool) bool {
	if w.room--; w.room < 0 || depth > maxDepth {
		return false
	}
	if n.Kind == yaml.AliasNode {
		return w.fits(n.Alias, depth, refers)
	}
	if n.Kind == yaml.ScalarNode && refers {
		w.others = append(w.others, n.Value)
	}
	for i, child := range n.Content {
		named := n.Kind == yaml.MappingNode && i%2 == 1 && (n.Content[i-1].Value == "include" || n.Content[i-1].Value == "extends")
		if !w.fits(child, depth+1, refers || named) {
			return false
		}
	}
	return true
}
