package yamlfile

import (
	"encoding/json"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v4"
)

// jsonParser makes the nodes that a YAML parser should have made of valid JSON.
type jsonParser struct {
	text    string
	decoder *json.Decoder
	// line and column are those of the byte at offset.
	offset, line, column int
}

func parseJSON(text string) (*yaml.Node, error) {
	p := jsonParser{text: text, decoder: json.NewDecoder(strings.NewReader(text)), line: 1, column: 1}
	p.decoder.UseNumber()
	return p.node()
}

// node reads the next key or value.
func (p *jsonParser) node() (*yaml.Node, error) {
	p.findNextToken()
	token, err := p.decoder.Token()
	if err != nil {
		return nil, err
	}
	n := &yaml.Node{Kind: yaml.ScalarNode, Line: p.line, Column: p.column}
	switch token := token.(type) {
	case json.Delim:
		return n, p.fill(n, token)
	case string:
		n.Tag = "!!str"
		n.Style = yaml.DoubleQuotedStyle
		n.Value = token
	case json.Number:
		n.Tag = "!!int"
		if strings.ContainsAny(token.String(), ".eE") {
			n.Tag = "!!float"
		}
		n.Value = token.String()
	case bool:
		n.Tag = "!!bool"
		n.Value = strconv.FormatBool(token)
	default:
		n.Tag = "!!null"
		n.Value = "null"
	}
	return n, nil
}

// fill reads the rest of an object or an array.
func (p *jsonParser) fill(n *yaml.Node, opening json.Delim) error {
	n.Kind, n.Tag = yaml.SequenceNode, "!!seq"
	if opening == '{' {
		n.Kind, n.Tag = yaml.MappingNode, "!!map"
	}
	for p.decoder.More() {
		child, err := p.node()
		if err != nil {
			return err
		}
		n.Content = append(n.Content, child)
	}
	_, err := p.decoder.Token() // the closing bracket
	return err
}

func (p *jsonParser) findNextToken() {
	rest := strings.TrimLeft(p.text[p.decoder.InputOffset():], " \t\r\n,:")
	next := len(p.text) - len(rest)
	for _, r := range p.text[p.offset:next] {
		p.column++
		if r == '\n' {
			p.line++
			p.column = 1
		}
	}
	p.offset = next
}
