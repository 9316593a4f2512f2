package workflow

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"

	"github.com/belay-run/belay/internal/textfile"
	"github.com/belay-run/belay/internal/yamlfile"
)

// Limits on a document, with its aliases expanded.
const (
	maxDepth         = 64
	maxNodes         = 200_000
	maxExpandedBytes = 16 << 20
)

type kind string

const (
	nothing kind = "nothing"
	scalar  kind = "a single value"
	list    kind = "a list"
	mapping kind = "a mapping"
)

// node is YAML with its anchors, tags and styles resolved.
type node struct {
	kind kind
	pos  Pos
	// text is a scalar as written, so that 1.10 stays 1.10. typed is what YAML takes it for.
	text  string
	typed any
	// A mapping has a key for each item.
	keys, items []*node

	// What the node would cost if no part of it were shared.
	count, bytes, depth int
}

func (n *node) get(key string) *node {
	if i := slices.IndexFunc(n.keys, func(k *node) bool { return k.text == key }); i >= 0 {
		return n.items[i]
	}
	return nil
}

// without returns a mapping less the keys that start with prefix.
func (n *node) without(prefix string) *node {
	rest := &node{kind: n.kind, pos: n.pos, text: n.text}
	for i, key := range n.keys {
		if !strings.HasPrefix(key.text, prefix) {
			rest.keys, rest.items = append(rest.keys, key), append(rest.items, n.items[i])
		}
	}
	return rest
}

// parseYAML reads JSON, or YAML of one document, and also returns it as clean UTF-8.
func parseYAML(file string, data []byte) (root *node, text string, err error) {
	start := Pos{file, 1, 1}
	if len(data) > textfile.MaxBytes {
		return nil, "", start.Errorf("the file is larger than the limit of 1 MiB")
	}
	c := converter{file: file, done: map[*yaml.Node]*node{}}
	text, err = textfile.Decode(data)
	if err != nil {
		return nil, "", c.syntaxError(err, text)
	}
	documents, err := yamlfile.Parse(file, text)
	if err != nil {
		return nil, "", c.syntaxError(err, text)
	}
	root = &node{kind: nothing, pos: start}
	for _, document := range documents {
		next, err := c.convert(document, 1)
		switch {
		case err != nil:
			return nil, "", err
		case next.kind == nothing:
		case root.kind != nothing:
			return nil, "", next.pos.Errorf("a second YAML document starts here; keep one to a file")
		default:
			root = next
		}
	}
	return root, text, nil
}

type converter struct {
	file string
	// done holds the anchored nodes, which their aliases share.
	done map[*yaml.Node]*node
}

func (c *converter) syntaxError(err error, text string) error {
	known, ok := errors.AsType[*textfile.Error](err)
	if ok {
		return Pos{File: c.file, Line: known.Line, Column: known.Column}.Errorf("%s", known.Reason)
	}
	bad, ok := errors.AsType[*yaml.LoadError](err)
	if !ok {
		return Pos{c.file, 1, 1}.Errorf("this is not valid YAML: %v", err)
	}
	mark := bad.Mark
	if bad.ContextMark.Line > 0 && (mark.Index >= len([]rune(text)) || strings.Contains(bad.ContextMsg, "simple key")) {
		mark = bad.ContextMark // where the unfinished thing began says more than where that came to light
	}
	pos := Pos{c.file, max(1, mark.Line), max(1, mark.Column)}
	switch {
	case strings.Contains(bad.Message, "unknown anchor"), strings.Contains(bad.ContextMsg, "an alias"):
		return pos.Errorf("no anchor comes before this alias; to start a value with *, put it in quotes")
	case strings.Contains(bad.Message, "depth"):
		return pos.Errorf("this is nested more than %d levels deep", maxDepth)
	}
	return pos.Errorf("this is not valid YAML: %s%s", strings.TrimSpace(bad.Message+" "+bad.ContextMsg), syntaxHint(text, pos.Line))
}

func (c *converter) convert(in *yaml.Node, depth int) (n *node, err error) {
	n = &node{kind: scalar, pos: Pos{c.file, max(1, in.Line), max(1, in.Column)}, count: 1, depth: 1}
	switch {
	case depth > maxDepth:
		return nil, n.pos.Errorf("this is nested more than %d levels deep", maxDepth)
	case in.Tag == "!" || in.Style&yaml.TaggedStyle != 0 && in.Tag != "!!str":
		return nil, n.pos.Errorf("YAML reads %s as a tag, and tags are not supported; put the value in quotes", in.Tag)
	case in.Kind == yaml.AliasNode && c.done[in.Alias] == nil:
		return nil, n.pos.Errorf("the alias *%s is inside its own anchor", in.Value)
	case in.Kind == yaml.AliasNode:
		return c.done[in.Alias], nil
	case in.Kind == yaml.MappingNode:
		err = c.fillMapping(n, in.Content, depth)
	case in.Kind == yaml.SequenceNode:
		err = c.fillList(n, in.Content, depth)
	case in.ShortTag() == "!!null":
		n.kind = nothing
	default:
		n.text, n.typed, n.bytes = in.Value, typed(in), len(in.Value)
	}
	if in.Anchor != "" {
		c.done[in] = n
	}
	return n, err
}

// typed returns a scalar's value in JSON. A number is one only if JSON would
// write it so, which keeps 010, 0x1F and dates as the text that they are.
func typed(in *yaml.Node) any {
	switch in.ShortTag() {
	case "!!bool":
		return strings.EqualFold(in.Value, "true")
	case "!!int", "!!float":
		if json.Valid([]byte(in.Value)) {
			return json.Number(in.Value)
		}
	}
	return in.Value
}

func (c *converter) fillList(n *node, items []*yaml.Node, depth int) error {
	n.kind = list
	for _, in := range items {
		item, err := c.convert(in, depth+1)
		if err == nil {
			err = n.add(nil, item)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *converter) fillMapping(n *node, pairs []*yaml.Node, depth int) error {
	n.kind = mapping
	var merged []*node
	seen := map[string]bool{}
	for pair := range slices.Chunk(pairs, 2) {
		key, err := c.convert(pair[0], depth+1)
		if err != nil {
			return err
		}
		value, err := c.convert(pair[1], depth+1)
		if err != nil {
			return err
		}
		if pair[0] == pairs[0] {
			n.pos = key.pos
		}
		if value.kind == nothing {
			value = &node{kind: nothing, pos: key.pos, count: 1}
		}
		switch merge := pair[0].ShortTag() == "!!merge"; {
		case merge && value.kind == list:
			merged = append(merged, value.items...)
		case merge:
			merged = append(merged, value)
		case key.kind != scalar:
			return key.pos.Errorf("a key must be a single value; if this is text that starts with { or [, put it in quotes")
		case seen[key.text]:
			return key.pos.Errorf("the key %q is already defined in this mapping", key.text)
		default:
			seen[key.text] = true
			if err := n.add(key, value); err != nil {
				return err
			}
		}
	}
	for _, from := range merged {
		if from.kind != mapping {
			return from.pos.Errorf("<< merges mappings, and this is %s", from.kind)
		}
		for i, key := range from.keys {
			if n.count++; !seen[key.text] || n.count > maxNodes {
				seen[key.text] = true
				if err := n.add(key, from.items[i]); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (n *node) add(key, item *node) error {
	if key != nil {
		n.keys, n.bytes = append(n.keys, key), n.bytes+key.bytes
	}
	n.items = append(n.items, item)
	n.count, n.bytes, n.depth = n.count+item.count, n.bytes+item.bytes, max(n.depth, item.depth+1)
	if n.count > maxNodes || n.bytes > maxExpandedBytes || n.depth > maxDepth {
		return n.pos.Errorf("with its aliases expanded, this is over the limit of %d values, 16 MiB or %d levels", maxNodes, maxDepth)
	}
	return nil
}
