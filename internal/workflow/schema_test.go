package workflow

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"

	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/testbed"
)

func everyKey(t *testing.T) (text string, document any) {
	data, err := os.ReadFile("testdata/every_key.yaml")
	testbed.Check(t, err)
	root, text, err := parseYAML("every_key.yaml", data)
	testbed.Check(t, err)
	return text, root.value()
}

// matches returns what a pattern's first group matches in text, sorted.
func matches(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	slices.Sort(found)
	return slices.Compact(found)
}

func TestSchemaHasTheKeysOfTheParser(t *testing.T) {
	files, _ := filepath.Glob("*.go")
	var source strings.Builder
	for _, file := range slices.DeleteFunc(files, func(file string) bool { return strings.HasSuffix(file, "_test.go") }) {
		data, err := os.ReadFile(file)
		testbed.Check(t, err)
		source.Write(data)
	}
	parsed := slices.Concat(stepKinds, matches(`"(\w+)"(?::|\] =) +(?:func|later|p\.budget)`, source.String()))
	slices.Sort(parsed)
	described := matches(`"(\w+)": \{\s*"description": "`, JSONSchema())
	testbed.Equal(t, "keys", fmt.Sprint(described), fmt.Sprint(slices.Compact(parsed)))
	text, _ := everyKey(t)
	for _, key := range described {
		testbed.Contains(t, text, key+":")
	}
}

// mutate makes each small change to a document in turn, calls check, and takes it back.
func mutate(at string, value any, set func(any), check func(change string)) {
	for _, other := range []any{nil, "x", "", "7", "10s", "yes", 0, -1, 1.5, 7, 1e16, true, []any{}, []any{"x"}, map[string]any{}, map[string]any{"x": "x"}} {
		set(other)
		check(fmt.Sprintf("%s = %#v", at, other))
	}
	set(value)
	mutateInside(at, value, check)
}

func mutateInside(at string, value any, check func(change string)) {
	switch value := value.(type) {
	case []any:
		for i, item := range value {
			mutate(fmt.Sprint(at, "/", i), item, func(v any) { value[i] = v }, check)
		}
	case map[string]any:
		for key, item := range maps.Clone(value) {
			delete(value, key)
			check(at + " without " + key)
			mutate(at+"/"+key, item, func(v any) { value[key] = v }, check)
		}
		for _, key := range []string{"unknown", "run", "timeout", "prompt", "in", "image", "service", "entrypoint", "items"} {
			if _, has := value[key]; !has {
				value[key] = "1s"
				check(at + " with " + key)
				delete(value, key)
			}
		}
	}
}

// aboutShape matches the parser's errors that a schema can find too.
var aboutShape = regexp.MustCompile(`has no key|needs the key|is not for|does one thing|needs at least one|, and this is|` +
	`must be (a number from|a whole number|true or false, not|a duration)`)

// comparison holds the parser and the schema against each other on one document.
type comparison struct {
	t        *testing.T
	schema   *OutputSchema
	document map[string]any
}

// check reports whether the parser takes the document as it is now.
func (c comparison) check(change string) (valid bool) {
	data, err := json.Marshal(c.document)
	testbed.Check(c.t, err)
	_, byParser := Parse("w.yaml", data)
	if byParser == nil {
		if bySchema := c.schema.Check(data); bySchema != nil {
			c.t.Errorf("%s: only the schema refuses it: %v", change, bySchema)
		}
		return true
	}
	// A schema cannot hold a number in quotes to a range.
	if aboutShape.MatchString(byParser.Error()) && !strings.HasSuffix(change, `"7"`) && c.schema.Check(data) == nil {
		c.t.Errorf("%s: only the parser refuses it: %v", change, byParser)
	}
	return false
}

// Each sandbox and each step is changed in a small workflow of its own, so that the work grows only with the number of keys.
func TestSchemaAgreesWithTheParser(t *testing.T) {
	compiler := jsonschema.NewCompiler()
	source, err := jsonvalue.Parse([]byte(JSONSchema()))
	testbed.Check(t, err)
	testbed.Check(t, compiler.AddResource("belay:///schema", source))
	schema := &OutputSchema{compiled: compiler.MustCompile("belay:///schema")}
	_, document := everyKey(t)
	whole := document.(map[string]any)
	testbed.Equal(t, "the whole is valid", comparison{t: t, schema: schema, document: whole}.check("as it is"), true)

	// small returns a comparison on a workflow whose only sandbox and step can be replaced.
	small := func() (c comparison, sandboxes map[string]any, steps []any) {
		sandboxes = map[string]any{"dev": map[string]any{"image": "alpine"}}
		steps = []any{map[string]any{"id": "a", "run": "make"}}
		document := map[string]any{"version": 1, "sandboxes": sandboxes, "steps": steps}
		return comparison{t: t, schema: schema, document: document}, sandboxes, steps
	}
	change := func(c comparison, at string, part any, set func(any)) {
		set(part)
		testbed.Equal(t, at+" is valid", c.check(at), true)
		mutate(at, part, set, func(change string) { c.check(change) })
	}
	for name, sandbox := range whole["sandboxes"].(map[string]any) {
		c, sandboxes, _ := small()
		change(c, "/sandboxes/"+name, sandbox, func(v any) { sandboxes["dev"] = v })
	}
	for i, step := range whole["steps"].([]any) {
		c, _, steps := small()
		change(c, fmt.Sprint("/steps/", i), step, func(v any) { steps[0] = v })
	}
	c, sandboxes, steps := small()
	maps.Copy(c.document, whole)
	c.document["sandboxes"] = sandboxes
	c.document["steps"] = steps
	mutateInside("", c.document, func(change string) { c.check(change) })
}
