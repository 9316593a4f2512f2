package printable

import (
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/belay-run/belay/internal/testbed"
)

func TestFilter(t *testing.T) {
	got := new(Filter).Next([]byte("\x1b[1;31mé\x1b[0m\r\x1b[K\x1b]0;title\a\x1b[2J\x1b[6n\u009b\xff\n"))
	testbed.Equal(t, "shown", got, "\x1b[1;31mé\x1b[0m\r\x1b[K"+`\x1b]0;title\x07\x1b[2J\x1b[6n\u009b\xff`+"\n")
}

func TestFilterIgnoresWherePiecesEnd(t *testing.T) {
	bits := rapid.SampledFrom([]string{"\x1b", "[", "]", "3", ";", "m", "K", "J", "\xc2", "\x9b", "\xe2\x80", "\xae", "a", "\n"})
	rapid.Check(t, func(t *rapid.T) {
		pieces := append(rapid.SliceOf(bits).Draw(t, "pieces"), "\n")
		var f Filter
		var shown strings.Builder
		for _, piece := range pieces {
			shown.WriteString(f.Next([]byte(piece)))
		}
		whole := new(Filter).Next([]byte(strings.Join(pieces, "")))
		if shown.String() != whole || strings.ContainsAny(harmless.ReplaceAllString(whole, ""), "\x1b\u009b\u202e") {
			t.Fatalf("in pieces %q, and whole %q", shown.String(), whole)
		}
	})
}
