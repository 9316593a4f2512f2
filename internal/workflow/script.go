package workflow

import (
	"path"
	"strings"

	"github.com/belay-run/belay/internal/suggest"
)

// Shell is what runs a script that names no interpreter of its own.
type Shell string

// The shells. The zero value is Sh.
const (
	Sh   Shell = "sh"
	Bash Shell = "bash"
)

func (p *parse) shell(n *node) Shell {
	shell := Shell(p.text(n, "shell"))
	if n.kind == scalar && shell != Sh && shell != Bash {
		hint := suggest.Hint(n.text, []string{string(Sh), string(Bash)})
		p.fail(n.pos, "shell cannot be %q; %s; for any other interpreter, start the script with a #! line", n.text, hint)
	}
	return shell
}

// checkOneInterpreter refuses a script that has both a #! line and a shell key of its own, as one would have no effect.
func (p *parse) checkOneInterpreter(owner *node, script string) {
	shell := owner.get("shell")
	if shell != nil && len(Interpreter(script)) > 0 {
		p.fail(shell.pos, "the script's #! line already says what runs it; remove that line, or shell")
	}
}

// Interpreter returns the words of a script's #! line, or nothing if it has no such line.
func Interpreter(script string) []string {
	firstLine, _, _ := strings.Cut(script, "\n")
	command, found := strings.CutPrefix(firstLine, "#!")
	if !found {
		return nil
	}
	return strings.Fields(command)
}

// Programs returns those that must exist for an Interpreter to work. For
// "/usr/bin/env python3", they are env and python3.
func Programs(interpreter []string) []string {
	programs := []string{interpreter[0]}
	if path.Base(interpreter[0]) != "env" {
		return programs
	}
	for rest := interpreter[1:]; len(rest) > 0; rest = rest[1:] {
		word := rest[0]
		takesValue := word == "-u" || word == "-C"
		switch {
		case takesValue && len(rest) > 1:
			rest = rest[1:]
		case strings.HasPrefix(word, "-S") && len(word) > 2:
			return append(programs, word[2:])
		case !strings.HasPrefix(word, "-") && !strings.Contains(word, "="):
			return append(programs, word)
		}
	}
	return programs
}
