// Package cut finds the places where text can be cut, which are between its characters.
//
// A program's output need not be UTF-8. Such bytes are left as they are, and no
// function here moves a cut by more than three of them.
package cut

import "unicode/utf8"

// Text is a string, or its bytes.
type Text interface{ ~string | ~[]byte }

// Head returns the longest start of text that has at most limit bytes and ends between characters.
func Head[T Text](text T, limit int) T {
	if len(text) <= limit {
		return text
	}
	return TrimEnd(text[:limit])
}

// TrimEnd removes the first bytes of a character from the end of text, if the others are missing.
func TrimEnd[T Text](text T) T {
	for i := len(text) - 1; i >= 0 && i > len(text)-utf8.UTFMax; i-- {
		if !utf8.RuneStart(text[i]) {
			continue
		}
		if utf8.FullRuneInString(string(text[i:])) {
			return text
		}
		return text[:i]
	}
	return text
}

// TrimStart removes the last bytes of a character from the start of text, which has been cut there.
func TrimStart[T Text](text T) T {
	i := 0
	for i < len(text) && i < utf8.UTFMax-1 && !utf8.RuneStart(text[i]) {
		i++
	}
	return text[i:]
}
