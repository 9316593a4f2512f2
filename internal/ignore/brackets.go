package ignore

import (
	"slices"
	"strings"
)

// byteSet has a bit for each value of a byte.
type byteSet [4]uint64

func (s *byteSet) has(c byte) bool { return s[c/64]&(1<<(c%64)) != 0 }

func (s *byteSet) remove(c byte) { s[c/64] &^= 1 << (c % 64) }

func (s *byteSet) addRange(low, high byte) {
	for c := int(low); c <= int(high); c++ {
		s[c/64] |= 1 << (c % 64)
	}
}

func (s *byteSet) invert() {
	for i := range s {
		s[i] = ^s[i]
	}
}

// classes gives each class, such as [:digit:], as the first and last bytes of its ranges.
var classes = map[string]string{
	"alnum":  "09AZaz",
	"alpha":  "AZaz",
	"blank":  "\t\t  ",
	"cntrl":  "\x00\x1f\x7f\x7f",
	"digit":  "09",
	"graph":  "!~",
	"lower":  "az",
	"print":  " ~",
	"punct":  "!/:@[`{~",
	"space":  "\t\n\r\r  ",
	"upper":  "AZ",
	"xdigit": "09AFaf",
}

// parseBrackets reads a set such as [!a-z_] at the start of pattern. Its length is 0 if it is malformed.
func parseBrackets(pattern string) (set byteSet, length int) {
	rest := pattern[1:]
	negated := strings.HasPrefix(rest, "!") || strings.HasPrefix(rest, "^")
	if negated {
		rest = rest[1:]
	}
	// A ] that comes first is a member, and not the end.
	for first := true; first || !strings.HasPrefix(rest, "]"); first = false {
		n := set.addMember(rest)
		if n == 0 {
			return byteSet{}, 0
		}
		rest = rest[n:]
	}
	if negated {
		set.invert()
	}
	set.remove('/')
	return set, len(pattern) - len(rest) + 1
}

// addMember adds the class, range or byte that text starts with. It returns its length, or 0 if it is malformed.
func (s *byteSet) addMember(text string) (length int) {
	name, isClass := className(text)
	if isClass {
		ranges, known := classes[name]
		if !known {
			return 0
		}
		for pair := range slices.Chunk([]byte(ranges), 2) {
			s.addRange(pair[0], pair[1])
		}
		return len("[:") + len(name) + len(":]")
	}
	low, length := literal(text)
	if length == 0 {
		return 0
	}
	s.addRange(low, low)
	rest, isRange := strings.CutPrefix(text[length:], "-")
	if !isRange || strings.HasPrefix(rest, "]") {
		return length
	}
	high, n := literal(rest)
	if n == 0 {
		return 0
	}
	s.addRange(low, high)
	return length + len("-") + n
}

// className returns the name in a [:name:] that text starts with.
func className(text string) (string, bool) {
	rest, ok := strings.CutPrefix(text, "[:")
	if !ok {
		return "", false
	}
	inside, _, closed := strings.Cut(rest, "]")
	if !closed {
		return "", false
	}
	return strings.CutSuffix(inside, ":")
}
