package jsonvalue

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/belay-run/belay/internal/textfile"
)

// SyntaxError says where a text stops being JSON, and why. It quotes at most one character.
type SyntaxError struct {
	Line, Column int
	Reason       string
	// Deceptive is set for a mistake that YAML would let pass, and read as something that was not meant.
	Deceptive bool
}

func (e *SyntaxError) Error() string {
	return fmt.Sprintf("line %d, column %d: %s", e.Line, e.Column, e.Reason)
}

// Check returns nil if text is one JSON value.
func Check(text string) *SyntaxError {
	// With a space at the end, the offset of a text that stops early lies beyond the text.
	var raw json.RawMessage
	bad, failed := errors.AsType[*json.SyntaxError](json.Unmarshal([]byte(text+" "), &raw))
	if !failed {
		return nil
	}
	offset := min(max(0, int(bad.Offset)-1), len(text))
	before, rest := text[:offset], text[offset:]
	e := &SyntaxError{
		Line:   1 + strings.Count(before, "\n"),
		Column: 1 + utf8.RuneCountInString(before[strings.LastIndexByte(before, '\n')+1:]),
	}
	e.Reason, e.Deceptive = explain(before, rest, bad)
	return e
}

// explain names the mistake at the start of rest.
func explain(before, rest string, bad *json.SyntaxError) (reason string, deceptive bool) {
	r, _ := utf8.DecodeRuneInString(rest)
	switch {
	case strings.TrimSpace(before+rest) == "":
		return "it is empty", true
	case rest == "":
		return "it ends early; a closing quote or bracket is missing", false
	case textfile.IsFence(rest):
		return textfile.Fence, false
	case textfile.IsOddSpace(r):
		return "here is " + textfile.OddSpace(r), true
	case strings.ContainsRune("“”„‘’", r):
		return fmt.Sprintf(`%c is a typographic quote; use a straight "`, r), true
	case strings.HasPrefix(rest, "//") || strings.HasPrefix(rest, "/*"):
		return "JSON has no comments; remove this one", true
	case strings.Contains(bad.Error(), "in string literal"):
		return `a string is not closed, or holds a control character; write a line break as \n and a tab as \t`, false
	case strings.Contains(rest, "\n```"):
		return "there is text around a Markdown code fence; keep only what is inside the fences", false
	case r == '\'':
		return `JSON takes double quotes, and not single ones`, false
	case (r == '}' || r == ']') && strings.HasSuffix(strings.TrimSpace(before), ","):
		return fmt.Sprintf("JSON allows no comma before %c; remove it", r), false
	case strings.Contains(bad.Error(), "after top-level value"):
		return "more text follows the first value", false
	case r >= utf8.RuneSelf: // of which the library would show only the first byte
		return fmt.Sprintf("invalid character %q", r), false
	default:
		return bad.Error(), false
	}
}
