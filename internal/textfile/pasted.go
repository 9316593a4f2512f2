package textfile

import (
	"fmt"
	"regexp"
	"strings"
	"unicode"
)

// Fence is the reason to give for a line that IsFence.
const Fence = "this line is a Markdown code fence; remove it, and keep only what is inside the fences"

var fence = regexp.MustCompile("^\\s*(```|~~~)")

// IsFence reports whether a line starts or ends a block of code in Markdown.
func IsFence(line string) bool { return fence.MatchString(line) }

// IsOddSpace reports whether a character looks like a space, or like nothing,
// and is no space to JSON or YAML. Text that is copied from a web page often has one.
func IsOddSpace(r rune) bool {
	return r > unicode.MaxASCII && unicode.Is(unicode.Zs, r) || strings.ContainsRune("\u200b\u2060\ufeff", r)
}

// OddSpace is the reason to give for a character that IsOddSpace.
func OddSpace(r rune) string {
	switch {
	case r == '\u00a0' || r == '\u2007' || r == '\u202f':
		return fmt.Sprintf("a no-break space (%U); use plain spaces", r)
	case unicode.Is(unicode.Zs, r):
		return fmt.Sprintf("a typographic space (%U); use plain spaces", r)
	default:
		return fmt.Sprintf("an invisible character (%U); delete it", r)
	}
}
