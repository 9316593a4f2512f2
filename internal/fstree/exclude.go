package fstree

import (
	"fmt"
	"path"
	"strings"
)

// Excludes lists path.Match patterns for files that a scan leaves out. One that
// starts with a slash matches a whole path; any other matches a name.
type Excludes []string

// CheckExclude explains what is wrong with a pattern, if anything.
func CheckExclude(pattern string) error {
	_, err := path.Match(pattern, "")
	switch {
	case err != nil:
		return fmt.Errorf("%q is not a valid pattern: check its brackets and backslashes", pattern)
	case strings.Contains(pattern, "**"):
		return fmt.Errorf("%q has **, which is not supported: a name without a slash matches in any directory", pattern)
	case pattern == "" || path.Clean(pattern) == "/":
		return fmt.Errorf("%q would leave out everything: name a path below /", pattern)
	case !path.IsAbs(pattern) && strings.Contains(path.Clean(pattern), "/"):
		return fmt.Errorf("%q is neither an absolute path nor a name without a slash", pattern)
	}
	return nil
}

// Literal returns the pattern that matches exactly the path p.
func Literal(p string) string {
	return strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`).Replace(p)
}

// Match reports whether the entry at p is left out. It does not look at p's
// parents, since a walk does not enter a directory that is left out.
func (x Excludes) Match(p string) bool {
	for _, pattern := range x {
		subject := p
		if pattern[0] == '/' {
			pattern = pattern[1:]
		} else {
			subject = p[strings.LastIndexByte(p, '/')+1:]
		}
		if ok, _ := path.Match(pattern, subject); ok {
			return true
		}
	}
	return false
}
