package yamlfile

import (
	"encoding/json"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v4"
)

// JSON escapes an emoji as a pair such as \ud83d\ude00, and people paste JSON into
// YAML, whose parser refuses the pair. It is an escape only inside double quotes,
// which is not known before parsing. So its backslashes are hidden from the parser,
// behind a character that Unicode reserves for private use.
const hidden = "\U0010fffd"

var (
	// pairs also matches an escaped backslash, so that none is taken for the start of a pair.
	pairs       = regexp.MustCompile(`\\\\|\\u[dD][89abAB][[:xdigit:]]{2}\\u[dD][c-fC-F][[:xdigit:]]{2}`)
	hiddenPairs = regexp.MustCompile(`(` + hidden + `u[[:xdigit:]]{4}){2}`)
)

// hidePairs leaves every line and column where it is.
func hidePairs(text string) (rewritten string, found bool) {
	if strings.Contains(text, hidden) {
		return text, false
	}
	rewritten = pairs.ReplaceAllStringFunc(text, func(match string) string {
		return strings.ReplaceAll(match, `\u`, hidden+"u")
	})
	return rewritten, rewritten != text
}

func restorePairs(n *yaml.Node) {
	n.Value = hiddenPairs.ReplaceAllStringFunc(n.Value, func(match string) string {
		pair := strings.ReplaceAll(match, hidden, `\`)
		if n.Style&yaml.DoubleQuotedStyle == 0 {
			return pair
		}
		var character string
		_ = json.Unmarshal([]byte(`"`+pair+`"`), &character) // the pattern admits only what is valid
		return character
	})
	for _, child := range n.Content {
		restorePairs(child)
	}
}
