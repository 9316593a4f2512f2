package ignore

import "strings"

// glob is a compiled pattern. Like git's, it matches bytes and not characters.
type glob struct {
	// prefix is the text before the first special character, and parts are the rest.
	prefix string
	parts  []part
}

type part struct {
	kind partKind
	// set has the bytes that a part of the kind oneByte matches.
	set byteSet
}

type partKind int

const (
	oneByte     partKind = iota
	withinName           // *
	anything             // ** at the end
	directories          // **/
)

// compile returns false for a malformed pattern, which git takes to match nothing.
func compile(pattern string) (glob, bool) {
	special := strings.IndexAny(pattern, `*?[\`)
	if special < 0 {
		return glob{prefix: pattern}, true
	}
	g := glob{prefix: pattern[:special]}
	// Git matches the rest as a pattern of its own, so a ** at its start counts as one after a slash.
	afterSlash := true
	for rest := pattern[special:]; rest != ""; {
		p, length := nextPart(rest, afterSlash)
		if length == 0 {
			return glob{}, false
		}
		g.parts = append(g.parts, p)
		afterSlash = rest[length-1] == '/'
		rest = rest[length:]
	}
	return g, true
}

// nextPart reads the part that pattern starts with. Its length is 0 if it is malformed.
func nextPart(pattern string, afterSlash bool) (p part, length int) {
	switch pattern[0] {
	case '*':
		return stars(pattern, afterSlash)
	case '?':
		p.set.addRange(0, 0xff)
		p.set.remove('/')
		return p, 1
	case '[':
		p.set, length = parseBrackets(pattern)
		return p, length
	default:
		var c byte
		c, length = literal(pattern)
		p.set.addRange(c, c)
		return p, length
	}
}

// stars reads a run of asterisks. Two or more cross directories only if they are a whole name.
func stars(pattern string, afterSlash bool) (p part, length int) {
	rest := strings.TrimLeft(pattern, "*")
	length = len(pattern) - len(rest)
	switch {
	case length == 1 || !afterSlash:
		return part{kind: withinName}, length
	case strings.HasPrefix(rest, "/"):
		return part{kind: directories}, length + 1
	case rest == "" || strings.HasPrefix(rest, `\/`):
		return part{kind: anything}, length
	default:
		return part{kind: withinName}, length
	}
}

// literal reads one byte, which may be escaped. Its length is 0 if the pattern ends first.
func literal(pattern string) (c byte, length int) {
	switch {
	case pattern == "" || pattern == `\`:
		return 0, 0
	case pattern[0] == '\\':
		return pattern[1], 2
	default:
		return pattern[0], 1
	}
}

// matches follows every way to match at once, so that no pattern can make it slow.
func (g *glob) matches(text string) bool {
	text, ok := strings.CutPrefix(text, g.prefix)
	if !ok || len(g.parts) == 0 {
		return ok && text == ""
	}
	// Most patterns are like *.log, and most names fail at their last byte.
	last := &g.parts[len(g.parts)-1]
	if last.kind == oneByte && (text == "" || !last.set.has(text[len(text)-1])) {
		return false
	}
	reached := make([]bool, len(text)+1)
	reached[0] = true
	for i := range g.parts {
		if !g.parts[i].advance(reached, text) {
			return false
		}
	}
	return reached[len(text)]
}

// advance turns the offsets in text at which the part may start into those at
// which it may end. It reports whether there are any.
func (p *part) advance(reached []bool, text string) bool {
	var startedJustBefore, startedEarlier, found bool
	for i, startsHere := range reached {
		switch {
		case i == 0:
			reached[i] = startsHere && p.kind != oneByte
		case p.kind == oneByte:
			reached[i] = startedJustBefore && p.set.has(text[i-1])
		case p.kind == withinName:
			reached[i] = startsHere || reached[i-1] && text[i-1] != '/'
		case p.kind == anything:
			reached[i] = startsHere || startedEarlier
		case p.kind == directories:
			reached[i] = startsHere || startedEarlier && text[i-1] == '/'
		}
		startedJustBefore = startsHere
		startedEarlier = startedEarlier || startsHere
		found = found || reached[i]
	}
	return found
}
