package workflow

import (
	"errors"
	"slices"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/token"

	"github.com/belay-run/belay/internal/textfile"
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

// parseYAML reads a file of one document, and also returns it as clean UTF-8.
func parseYAML(file string, data []byte) (root *node, text string, err error) {
	start := Pos{file, 1, 1}
	if len(data) > textfile.MaxBytes {
		return nil, "", start.Errorf("the file is larger than the limit of 1 MiB")
	}
	text, err = textfile.Decode(data)
	if bad, ok := errors.AsType[*textfile.Error](err); ok {
		return nil, "", Pos{file, bad.Line, bad.Column}.Errorf("%s", bad.Reason)
	}
	c := converter{file: file, anchors: map[string]*node{}}
	tokens := lexer.Tokenize(text)
	if err := c.checkNesting(tokens); err != nil {
		return nil, "", err
	}
	parsed, err := parser.Parse(tokens, 0)
	if err != nil {
		return nil, "", c.syntaxError(err, text)
	}
	root = &node{kind: nothing, pos: start}
	for _, doc := range parsed.Docs {
		if _, directive := doc.Body.(*ast.DirectiveNode); doc.Body == nil || directive {
			continue
		}
		if root.kind != nothing {
			return nil, "", c.pos(doc.Body.GetToken()).Errorf("a second YAML document starts here; keep one to a file")
		}
		if root, err = c.convert(doc.Body); err != nil {
			return nil, "", err
		}
	}
	return root, text, nil
}

type converter struct {
	file    string
	anchors map[string]*node
}

func (c *converter) pos(t *token.Token) Pos {
	if t == nil || t.Position == nil {
		return Pos{c.file, 1, 1}
	}
	return Pos{c.file, t.Position.Line, max(1, t.Position.Column)}
}

// checkNesting comes before the parser, whose memory grows with the square of the depth.
func (c *converter) checkNesting(tokens token.Tokens) error {
	var flow int
	var columns []int // of the block lists and mappings that are open
	for _, t := range tokens {
		switch t.Type { //nolint:exhaustive // the others do not nest
		case token.SequenceStartType, token.MappingStartType:
			flow++
		case token.SequenceEndType, token.MappingEndType:
			flow = max(0, flow-1)
		case token.SequenceEntryType, token.MappingKeyType, token.MappingValueType:
			at := t
			if t.Type == token.MappingValueType && t.Prev != nil {
				at = t.Prev
			}
			if column := c.pos(at).Column; flow == 0 {
				open, _ := slices.BinarySearch(columns, column)
				columns = append(columns[:open], column)
			}
		}
		if flow+len(columns) > maxDepth {
			return c.pos(t).Errorf("this is nested more than %d levels deep", maxDepth)
		}
	}
	return nil
}

func (c *converter) syntaxError(err error, text string) error {
	bad, ok := errors.AsType[yaml.Error](err)
	if !ok {
		return c.pos(nil).Errorf("this is not valid YAML: %v", err)
	}
	pos := c.pos(bad.GetToken())
	return pos.Errorf("this is not valid YAML: %s%s", bad.GetMessage(), syntaxHint(text, pos.Line))
}

func (c *converter) convert(in ast.Node) (*node, error) {
	n := &node{kind: scalar, pos: c.pos(in.GetToken()), count: 1, depth: 1}
	var err error
	switch in := in.(type) {
	case *ast.AnchorNode:
		if n, err = c.convert(in.Value); err == nil {
			c.anchors[in.Name.GetToken().Value] = n
		}
	case *ast.AliasNode:
		name := in.Value.GetToken().Value
		if c.anchors[name] == nil {
			return nil, n.pos.Errorf("no anchor &%s comes before this alias; to start a value with *, put it in quotes", name)
		}
		n = c.anchors[name]
	case *ast.TagNode:
		if in.Start.Value != "!!str" {
			return nil, n.pos.Errorf("YAML reads %s as a tag, and tags are not supported; put the value in quotes", in.Start.Value)
		}
		if n, err = c.convert(in.Value); err == nil && n.kind == scalar {
			n = &node{kind: scalar, pos: n.pos, text: n.text, typed: n.text, count: 1, depth: 1, bytes: n.bytes}
		}
	case *ast.MappingKeyNode:
		return c.convert(in.Value)
	case *ast.MappingNode:
		err = c.fillMapping(n, in.Values)
	case *ast.MappingValueNode:
		err = c.fillMapping(n, []*ast.MappingValueNode{in})
	case *ast.SequenceNode:
		n.kind = list
		for _, value := range in.Values {
			item, err := c.convert(value)
			if err == nil {
				err = n.add(nil, item)
			}
			if err != nil {
				return nil, err
			}
		}
	case *ast.NullNode:
		n.kind = nothing
	case *ast.LiteralNode:
		n.text, n.typed, n.bytes = in.Value.Value, in.Value.Value, len(in.Value.Value)
	case *ast.StringNode:
		n.text, n.typed, n.bytes = in.Value, in.Value, len(in.Value)
	case ast.ScalarNode:
		n.text, n.typed = in.GetToken().Value, in.GetValue()
	default:
		err = n.pos.Errorf("this kind of YAML is not supported")
	}
	return n, err
}

func (c *converter) fillMapping(n *node, pairs []*ast.MappingValueNode) error {
	n.kind = mapping
	var merged []*node
	seen := map[string]bool{}
	for i, pair := range pairs {
		key, err := c.convert(pair.Key)
		if err != nil {
			return err
		}
		value, err := c.convert(pair.Value)
		if err != nil {
			return err
		}
		if i == 0 {
			n.pos = key.pos
		}
		if value.kind == nothing {
			value = &node{kind: nothing, pos: key.pos, count: 1}
		}
		switch {
		case pair.Key.IsMergeKey() && value.kind == list:
			merged = append(merged, value.items...)
		case pair.Key.IsMergeKey():
			merged = append(merged, value)
		case key.kind != scalar || seen[key.text]:
			return key.pos.Errorf("a key must be a single value, and stand only once in its mapping")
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
