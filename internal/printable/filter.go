package printable

import (
	"bytes"
	"regexp"
	"strings"
	"unicode/utf8"
)

var (
	// harmless sets colours, or clears the rest of the line, as progress bars do.
	harmless = regexp.MustCompile(`\x1b\[([0-9;:]{0,60}m|[012]?K)`)
	// unfinished may yet turn out harmless.
	unfinished = regexp.MustCompile(`^\x1b(\[[0-9;:]{0,60})?$`)
)

// Filter is Text for a stream of a program's output. It also lets through
// colours, and what redraws the current line. The zero value is ready.
type Filter struct{ held []byte }

// Next returns what is to be shown for a piece. It holds back a sequence that the piece ends inside.
func (f *Filter) Next(piece []byte) string {
	data := append(f.held, piece...) //nolint:gocritic // held is replaced below
	end := len(data)
	if i := bytes.LastIndexByte(data, 0x1b); i >= 0 && unfinished.Match(data[i:]) {
		end = i
	}
	for i := end - 1; end == len(data) && i >= max(0, end-utf8.UTFMax); i-- {
		if utf8.RuneStart(data[i]) && !utf8.FullRune(data[i:]) {
			end = i
		}
	}
	text := string(data[:end])
	f.held = bytes.Clone(data[end:])

	const allowed = "\n\t\r\b"
	var shown strings.Builder
	done := 0
	for _, match := range harmless.FindAllStringIndex(text, -1) {
		shown.WriteString(escape(text[done:match[0]], allowed) + text[match[0]:match[1]])
		done = match[1]
	}
	return shown.String() + escape(text[done:], allowed)
}
