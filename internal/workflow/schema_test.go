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

func TestSchemaAgreesWithTheParser(t *testing.T) {
	compiler := jsonschema.NewCompiler()
	source, err := jsonvalue.Parse([]byte(JSONSchema()))
	testbed.Check(t, err)
	testbed.Check(t, compiler.AddResource("belay:///schema", source))
	schema := &OutputSchema{compiled: compiler.MustCompile("belay:///schema")}

	aboutShape := regexp.MustCompile(`has no key|needs the key|is not for|does one thing|needs at least one|, and this is|must be (a number from|a whole number|true or false, not|a duration)`)
	inQuotes := regexp.MustCompile(`"7"$`) // a schema cannot hold that to a range
	_, document := everyKey(t)
	verdicts := map[bool]int{}
	check := func(change string) {
		data, err := json.Marshal(document)
		testbed.Check(t, err)
		_, byParser := Parse("w.yaml", data)
		bySchema := schema.Check(data)
		if verdicts[byParser == nil]++; byParser == nil && bySchema != nil {
			t.Errorf("%s: only the schema refuses it: %v", change, bySchema)
		} else if byParser != nil && bySchema == nil && aboutShape.MatchString(byParser.Error()) && !inQuotes.MatchString(change) {
			t.Errorf("%s: only the parser refuses it: %v", change, byParser)
		}
	}
	check("as it is")
	testbed.Equal(t, "the document is valid", verdicts[true], 1)
	mutate("", document, func(v any) { document = v }, check)
	t.Logf("%d changes were valid, and %d were not", verdicts[true], verdicts[false])
}
