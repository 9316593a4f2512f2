package yamlfile_test

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"unicode/utf16"

	"pgregory.net/rapid"

	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/yamlfile"
)

// jsonText draws JSON with strings as its only scalars, spelled and spaced in any way that JSON allows.
func jsonText(t *rapid.T, depth int) string {
	space := func() string { return rapid.StringMatching(`[ \t\n]{0,2}`).Draw(t, "space") }
	quote := func(prefix string) string {
		text := `"` + prefix
		for _, r := range rapid.OneOf(rapid.String(), rapid.Just("/😀\x7f\u0085\u2028\ufffe")).Draw(t, "text") {
			switch {
			case r == '/':
				text += `\/`
			case r < ' ' || r == '"' || r == '\\' || rapid.Bool().Draw(t, "escaped"):
				for _, unit := range utf16.AppendRune(nil, r) {
					text += fmt.Sprintf(`\u%04x`, unit)
				}
			default:
				text += string(r)
			}
		}
		return space() + text + `"` + space()
	}
	if depth == 0 {
		return quote("")
	}
	isObject := rapid.Bool().Draw(t, "object")
	items := make([]string, rapid.IntRange(0, 3).Draw(t, "items"))
	for i := range items {
		items[i] = jsonText(t, depth-1)
		if isObject {
			items[i] = quote(fmt.Sprint(i)) + ":" + items[i]
		}
	}
	if isObject {
		return space() + "{" + strings.Join(items, ",") + "}"
	}
	return space() + "[" + strings.Join(items, ",") + "]"
}

func TestAllJSONIsRead(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := jsonText(t, rapid.IntRange(0, 3).Draw(t, "depth"))
		documents, err := yamlfile.Parse("w.yaml", text)
		if err != nil {
			t.Fatal(err)
		}
		var got, want any
		err = json.Unmarshal([]byte(text), &want)
		if err != nil {
			t.Fatal(err)
		}
		err = documents[0].Decode(&got)
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %#v (%v), want %#v", got, err, want)
		}
	})
}

func TestValues(t *testing.T) {
	long := strings.Repeat("k", 2000)
	for _, c := range []struct{ name, text, want string }{
		{name: "a.json", text: `{"` + long + `": 1, "<<": null}`, want: "map[<<:<nil> " + long + ":1]"},
		{name: "a.json", text: `["\ud83d", true, 1.5]`, want: "[\ufffd true 1.5]"},
		{name: "a.json", text: "{\"a\": 1, # one\n}", want: "map[a:1]"},
		{name: "a.yaml", text: `a: {"\ud83d\ude00": "\\\uD83D\uDE00"}`, want: `map[a:map[😀:\😀]]`},
		{name: "a.yaml", text: `[\ud83d\ude00, '\ud83d\ude00']`, want: `[\ud83d\ude00 \ud83d\ude00]`},
		{name: "a.yaml", text: "a: |\n  ```\n  \u00a0b :\u00a0c\n", want: "map[a:```\n\u00a0b :\u00a0c\n]"},
	} {
		documents, err := yamlfile.Parse(c.name, c.text)
		testbed.Check(t, err)
		var value any
		testbed.Check(t, documents[0].Decode(&value))
		testbed.Equal(t, c.text, fmt.Sprint(value), c.want)
	}
}

func TestErrors(t *testing.T) {
	for _, c := range []struct{ name, text, want string }{
		{name: "a.json", text: "{\n  \"a\": 1\n  \"b\": 2}", want: "3:3: this is not valid JSON"},
		{name: "a.txt", text: `{"a": [1}`, want: "1:9: this is not valid JSON"},
		{name: "a.JSON", text: "```json\n{}\n```", want: "1:1: this is not valid JSON: this line is a Markdown code fence"},
		{name: "a.json", text: "{\"a\":\u00a01}", want: "1:6: this is not valid JSON: here is a no-break space"},
		{name: "a.json", text: "{\"a\": 1 // one\n}", want: "no comments"},
		{name: "a.json", text: "\n", want: "this is not valid JSON: it is empty"},
		{name: "a.json", text: `{"a": “b”}`, want: "typographic quote"},
		{name: "a.yaml", text: "\n  ```yaml\na: 1\n", want: "2:1: this line is a Markdown code fence"},
		{name: "a.yaml", text: "a: 1\n```\n", want: "2:1: this line is a Markdown code fence"},
		{name: "a.yaml", text: "a:\u00a01\nb: 2\n", want: "1:3: here is a no-break space"},
		{name: "a.yaml", text: "a: 1\nb:\u00a02\n\nc: 3\n", want: "2:3: here is a no-break space"},
		{name: "a.yaml", text: "a:\n\u00a0\u00a0b: 1\n", want: "2:1: beside this key is a no-break space"},
	} {
		_, err := yamlfile.Parse(c.name, c.text)
		testbed.Contains(t, fmt.Sprint(err), c.want)
	}
}
