package workflow

import (
	"slices"
	"strings"

	"github.com/belay-run/belay/internal/jsonvalue"
)

// Template is text with ${{ }} expressions in it.
type Template struct {
	// Source is the text as written, at Pos.
	Source string
	Pos    Pos

	// The literal texts surround the expressions, so there is one more of them.
	texts []string
	exprs []*Expr
}

// Constant returns the text of a template that has no expressions.
func (t *Template) Constant() (string, bool) { return t.Source, len(t.texts) == 1 }

// UsesResults reports whether the template depends on the run so far, and not only on its inputs and secrets.
func (t *Template) UsesResults() bool { return t.uses("steps", "gate", "item", "index") }

func (t *Template) usesSecrets() bool { return t.uses("secrets") }

func (t *Template) uses(names ...string) bool {
	for _, e := range t.exprs {
		// An expression is nil after an error.
		if e != nil && slices.ContainsFunc(names, func(name string) bool { return e.names[name] }) {
			return true
		}
	}
	return false
}

// Render fills the template in. Strings stand as they are, and other values as JSON.
func (t *Template) Render(scope *Scope) (string, error) {
	var out strings.Builder
	for i, e := range t.exprs {
		out.WriteString(t.texts[i])
		value, err := e.EvalAsWritten(scope)
		if err != nil {
			return "", err
		}
		switch value := value.(type) {
		case nil:
			return "", e.pos.Errorf(`%s has no value; check its spelling, or give a default with ?? ""`, e.source)
		case string:
			out.WriteString(value)
		default:
			data, err := jsonvalue.Marshal(value)
			if err != nil {
				return "", e.pos.Errorf("%s has no form as text: %v", e.source, err)
			}
			out.Write(data)
		}
	}
	return out.String() + t.texts[len(t.exprs)], nil
}

func (p *parse) template(n *node, what string, v visible) *Template {
	t := &Template{Source: p.text(n, what), Pos: n.pos}
	for rest := t.Source; ; {
		text, after, found := strings.Cut(rest, "${{")
		if t.texts = append(t.texts, text); !found {
			return t
		}
		end := expressionEnd(after)
		if end < 0 {
			p.fail(n.pos, `a ${{ here has no }}; for those characters themselves, write ${{ "${{" }}`)
			return &Template{}
		}
		t.exprs, rest = append(t.exprs, p.compile(n.pos, after[:end], v)), after[end+2:]
	}
}

// expressionEnd returns where in s the }} stands that ends an expression, or -1.
func expressionEnd(s string) int {
	var quote byte
	for i, depth := 0, 0; i < len(s); i++ {
		switch c := s[i]; {
		case quote != 0 && quote != '`' && c == '\\':
			i++
		case quote != 0:
			if c == quote {
				quote = 0
			}
		case c == '"' || c == '\'' || c == '`':
			quote = c
		case c == '{':
			depth++
		case c == '}' && depth > 0:
			depth--
		case strings.HasPrefix(s[i:], "}}"):
			return i
		}
	}
	return -1
}
