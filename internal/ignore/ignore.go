// Package ignore decides which paths a .gitignore file leaves out, as git does.
package ignore

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/belay-run/belay/internal/textfile"
)

// Matcher holds the rules of any number of files. Its zero value ignores nothing.
//
// Paths are clean, separated by slashes, and relative to one top directory, which is ".".
type Matcher struct {
	rules []rule
}

// rule is one line of a file.
type rule struct {
	// base is the directory of the rule's file, with a final slash. It is empty for the top.
	base string
	glob glob
	// anchored rules match the whole path below base, and the others its last name.
	anchored bool
	negated  bool
	dirsOnly bool
}

// Add takes the text of a file that is in dir. Later rules win over earlier
// ones, so a directory's file must be added before those below it.
func (m *Matcher) Add(dir, text string) {
	base := dir + "/"
	if dir == "." || dir == "" {
		base = ""
	}
	text = strings.TrimPrefix(text, "\ufeff")
	for line := range strings.SplitSeq(text, "\n") {
		r, ok := parseRule(strings.TrimSuffix(line, "\r"))
		if ok {
			r.base = base
			m.rules = append(m.rules, r)
		}
	}
}

// Ignores reports whether a path is left out. All that is below an ignored
// directory is, whatever later rules say. A link to a directory is no directory.
func (m *Matcher) Ignores(name string, isDir bool) bool {
	if name == "." || len(m.rules) == 0 {
		return false
	}
	for i := range len(name) {
		if name[i] == '/' && m.decide(name[:i], true) {
			return true
		}
	}
	return m.decide(name, isDir)
}

// decide applies the last rule that matches the path itself.
func (m *Matcher) decide(name string, isDir bool) bool {
	last := path.Base(name)
	for _, r := range slices.Backward(m.rules) {
		subject, below := strings.CutPrefix(name, r.base)
		if !below || r.dirsOnly && !isDir {
			continue
		}
		if !r.anchored {
			subject = last
		}
		if r.glob.matches(subject) {
			return !r.negated
		}
	}
	return false
}

// parseRule returns false for a comment, a blank line, and a pattern that can match nothing.
func parseRule(line string) (r rule, ok bool) {
	if strings.HasPrefix(line, "#") {
		return rule{}, false
	}
	line = trimSpaces(line)
	line, r.negated = strings.CutPrefix(line, "!")
	line, r.dirsOnly = strings.CutSuffix(line, "/")
	r.anchored = strings.Contains(line, "/")
	line = strings.TrimPrefix(line, "/")
	if line == "" {
		return rule{}, false
	}
	r.glob, ok = compile(line)
	return r, ok
}

// trimSpaces removes the spaces at the end of a line, but for one that a backslash escapes.
func trimSpaces(line string) string {
	trimmed := strings.TrimRight(line, " ")
	backslashes := len(trimmed) - len(strings.TrimRight(trimmed, `\`))
	if backslashes%2 == 1 && trimmed != line {
		return trimmed + " "
	}
	return trimmed
}

// ReadFile returns the text of an ignore file for Add, however an editor saved it.
func ReadFile(name string) (string, error) {
	data, err := textfile.Read(name)
	if err != nil {
		return "", err
	}
	text, err := textfile.DecodeKeepingLineEnds(data)
	if err != nil {
		return "", fmt.Errorf("%s:%w", name, err)
	}
	// Where lines end in "\n", a "\r" can be part of a pattern: macOS has files named "Icon\r".
	if !strings.Contains(text, "\n") {
		text = strings.ReplaceAll(text, "\r", "\n")
	}
	return text, nil
}
