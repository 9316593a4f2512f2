package workflow

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/suggest"
	"github.com/belay-run/belay/internal/textfile"
)

var inputTypes = map[string]string{
	"string": "text", "number": "a number", "integer": "a whole number", "boolean": "true or false",
	"array": `a JSON list, such as ["a", "b"]`, "object": `a JSON object, such as {"a": 1}`,
}

func (p *parse) input(key, n *node) {
	in := Input{Name: p.name(key, "an input's name"), Type: "string", pos: key.pos}
	if n.kind != nothing {
		p.fields(n, "an input", fields{
			"description": func(n *node) { in.Description = p.text(n, "description") },
			"default":     func(*node) {}, // needs the type
			"type": func(n *node) {
				if in.Type = p.text(n, "type"); inputTypes[in.Type] == "" && n.kind == scalar {
					p.fail(n.pos, "type cannot be %q; %s", in.Type, suggest.Hint(in.Type, keysOf(inputTypes)))
				}
			},
		})
	}
	if n := n.get("default"); n != nil && inputTypes[in.Type] != "" {
		var err error
		if in.Default, err = in.convert(p.inputText(n)); err != nil || n.kind != scalar && in.Type == "string" {
			p.fail(n.pos, "the default must be %s", inputTypes[in.Type])
		}
	}
	p.w.Inputs = append(p.w.Inputs, in)
}

// inputText returns a value as it would be given on the command line.
func (d *decoder) inputText(n *node) string {
	if n.kind == scalar {
		return n.text
	}
	return string(d.json(n))
}

func (in *Input) convert(text string) (json.RawMessage, error) {
	value, notJSON := jsonvalue.Parse([]byte(text)) // what is not JSON is nil, and fits no type that needs it to be
	var fits bool
	switch number, _ := value.(json.Number); in.Type {
	case "string":
		value, fits = text, utf8.ValidString(text)
	case "boolean":
		value, fits = parseBool(text)
	case "number":
		_, err := number.Float64()
		fits = err == nil
	case "integer":
		value, fits = jsonvalue.Whole(number.String())
	case "array":
		_, fits = value.([]any)
	case "object":
		_, fits = value.(map[string]any)
	}
	if !fits {
		cause := ""
		wantsJSON := in.Type == "array" || in.Type == "object"
		if notJSON != nil && (wantsJSON || strings.ContainsFunc(text, textfile.IsOddSpace)) {
			cause = fmt.Sprintf(" (%v)", notJSON)
		}
		return nil, fmt.Errorf("the input %s must be %s, not %.100q%s", in.Name, inputTypes[in.Type], text, cause)
	}
	return jsonvalue.Marshal(value)
}

// Bind checks inputs given as text, and returns every input's value as JSON.
func (w *Workflow) Bind(given map[string]string) (map[string]json.RawMessage, error) {
	values := map[string]json.RawMessage{}
	var errs []error
	for _, in := range w.Inputs {
		var err error
		values[in.Name] = in.Default
		if text, ok := given[in.Name]; ok {
			values[in.Name], err = in.convert(text)
		} else if in.Default == nil {
			err = fmt.Errorf("the input %s has no default; give it with --input %[1]s=VALUE", in.Name)
		}
		if err != nil {
			errs = append(errs, in.pos.Errorf("%v", err))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(given)) {
		if _, known := values[name]; !known {
			errs = append(errs, fault.Newf(container.ErrInvalid, "%s has no input %q; %s", w.File, name, suggest.Hint(name, keysOf(values))))
		}
	}
	return values, errors.Join(errs...)
}

// LoadInputs reads a YAML or JSON mapping of inputs, in the form that Bind takes.
func LoadInputs(file string) (map[string]string, error) {
	data, err := textfile.Read(file)
	if err != nil {
		return nil, fault.Newf(container.ErrInvalid, "cannot read the inputs: %w", err)
	}
	root, text, err := parseYAML(file, data)
	if err != nil {
		return nil, err
	}
	d := decoder{source: text}
	given := map[string]string{}
	d.entries(root, "a file of inputs", func(key, value *node) {
		if value.kind == nothing {
			d.fail(value.pos, `the input %s has no value; for an empty one, write ""`, key.text)
		}
		given[key.text] = d.inputText(value)
	})
	return given, d.err()
}
