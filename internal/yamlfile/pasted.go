package yamlfile

import (
	"errors"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v4"

	"github.com/belay-run/belay/internal/textfile"
)

// explain replaces a syntax error that comes of pasting, from a chat or from a web page.
func explain(err error, text string) error {
	lines := strings.Split(text, "\n")
	begun := false
	for i, line := range lines {
		// An indented fence may be part of a prompt.
		if textfile.IsFence(line) && (!begun || line[0] != ' ') {
			return &textfile.Error{Line: i + 1, Column: 1, Reason: textfile.Fence}
		}
		begun = begun || strings.TrimSpace(line) != ""
	}
	bad, located := errors.AsType[*yaml.LoadError](err)
	if !located {
		return err
	}
	// A line that has lost its structure is noticed there, or on the next line.
	for _, number := range []int{bad.ContextMark.Line, bad.Mark.Line - 1, bad.Mark.Line} {
		odd := FindOddSpace(lines, number)
		if odd != nil {
			return odd
		}
	}
	return err
}

// FindOddSpace looks on one line, counted from 1, for something other than a
// plain space in the indentation or after YAML's punctuation. It returns nil if there is none.
func FindOddSpace(lines []string, number int) *textfile.Error {
	if number < 1 || number > len(lines) {
		return nil
	}
	column, afterPunctuation := 0, true
	for _, r := range lines[number-1] {
		column++
		if afterPunctuation && textfile.IsOddSpace(r) {
			return &textfile.Error{Line: number, Column: column, Reason: "here is " + textfile.OddSpace(r)}
		}
		if r != ' ' {
			afterPunctuation = strings.ContainsRune(`:-,[]{}"`, r)
		}
	}
	return nil
}

// checkKeys refuses a key that has taken in an odd space as its first or last character.
// Where users choose the keys, it would pass for the key without that.
func checkKeys(n *yaml.Node) error {
	for i, child := range n.Content {
		if n.Kind == yaml.MappingNode && i%2 == 0 && child.Style == 0 {
			first, _ := utf8.DecodeRuneInString(child.Value)
			last, _ := utf8.DecodeLastRuneInString(child.Value)
			for _, r := range []rune{first, last} {
				if textfile.IsOddSpace(r) {
					reason := "beside this key is " + textfile.OddSpace(r)
					return &textfile.Error{Line: child.Line, Column: child.Column, Reason: reason}
				}
			}
		}
		err := checkKeys(child)
		if err != nil {
			return err
		}
	}
	return nil
}
