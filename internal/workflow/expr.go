package workflow

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/expr-lang/expr"
	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/file"
	"github.com/expr-lang/expr/parser"
	"github.com/expr-lang/expr/vm"

	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/suggest"
)

// Scope is what expressions can read.
type Scope struct {
	Inputs  map[string]any    `expr:"inputs"`
	Secrets map[string]string `expr:"secrets"`
	Steps   map[string]Result `expr:"steps"`
	// Gate is about the innermost gate, and Item and Index are about the innermost foreach.
	Gate  GateState `expr:"gate"`
	Item  any       `expr:"item"`
	Index int       `expr:"index"`
}

// GateState is what a gate's steps can read of it.
type GateState struct {
	// Attempt counts from 1.
	Attempt int `expr:"attempt"`
	// Feedback is the output of the check that failed last. It is empty at first.
	Feedback string `expr:"feedback"`
}

// Result is what expressions can read of a finished step.
type Result struct {
	// Status is "succeeded" or "skipped".
	Status string `expr:"status"`
	// Output is the step's JSON output, or nil.
	Output any `expr:"output"`
}

// visible is the part of a Scope that is known at one place in a workflow.
type visible struct {
	inputs []string
	// secrets and steps are nil where none may be used.
	secrets []string
	steps   map[string]bool

	inGate, inForeach bool
	// forked is set where steps run on a fork of the files.
	forked bool
}

func (v visible) withSecrets(secrets []Secret) visible {
	v.secrets = []string{}
	for _, s := range secrets {
		v.secrets = append(v.secrets, s.Name)
	}
	return v
}

// nested returns what is visible to steps whose own IDs are not to show outside.
func (v visible) nested() visible {
	v.steps = maps.Clone(v.steps)
	return v
}

// Expr is a compiled expression.
type Expr struct {
	source  string
	pos     Pos
	program *vm.Program
	// result is the type of its value, as far as that is known before it runs.
	result reflect.Type
	// names has those that it reads, such as inputs and steps.
	names map[string]bool
}

// Eval computes the expression's value, with its numbers as jsonvalue.Plain has them. Its error is an *Error.
func (e *Expr) Eval(scope *Scope) (any, error) {
	value, err := e.EvalAsWritten(scope)
	return jsonvalue.Plain(value), err
}

// EvalAsWritten is Eval for a value that may go into text. Its numbers are as jsonvalue.Native has them.
func (e *Expr) EvalAsWritten(scope *Scope) (any, error) {
	value, err := expr.Run(e.program, scope)
	if err != nil {
		hint := ""
		if strings.Contains(err.Error(), "nil") {
			hint = "; a field that is missing, or a step with no output, is nil: allow for it with ?. and ??"
		}
		return nil, e.pos.Errorf("cannot evaluate %s: %s%s", e.source, exprMessage(err), hint)
	}
	return value, nil
}

// Errorf returns an *Error about the expression.
func (e *Expr) Errorf(format string, args ...any) error {
	return e.pos.Errorf("%s %s", e.source, fmt.Sprintf(format, args...))
}

// Test evaluates a condition.
func (e *Expr) Test(scope *Scope) (bool, error) {
	value, err := e.Eval(scope)
	holds, ok := value.(bool)
	if err == nil && !ok {
		err = e.pos.Errorf("%s must be true or false, and is %.100s; compare it with something", e.source, fmt.Sprint(value))
	}
	return holds, err
}

func exprMessage(err error) string {
	if located, ok := errors.AsType[*file.Error](err); ok {
		return located.Message
	}
	return err.Error()
}

// bare compiles a value that is one expression, with or without ${{ }} around it.
func (p *parse) bare(n *node, what string, v visible) *Expr {
	source := strings.TrimSpace(p.text(n, what))
	if inner, ok := strings.CutPrefix(source, "${{"); ok && expressionEnd(inner) == len(inner)-2 {
		source = inner[:len(inner)-2]
	}
	if n.kind != scalar {
		return nil
	}
	return p.compile(n.pos, source, v)
}

func (p *parse) condition(n *node, v visible) *Expr {
	e := p.bare(n, "if", v)
	if e != nil {
		if t := e.result; t != nil && t.Kind() != reflect.Bool && t.Kind() != reflect.Interface {
			p.fail(n.pos, "%s must be true or false, and is of type %s; compare it with something", e.source, t.Kind())
		}
	}
	return e
}

// compile returns nil after an error.
func (p *parse) compile(pos Pos, source string, v visible) *Expr {
	e := &Expr{source: strings.TrimSpace(source), pos: pos}
	err := e.compile(v)
	if err != nil {
		p.fail(pos, "in the expression %.200q: %s", e.source, explainCompile(exprMessage(err)))
		return nil
	}
	return e
}

func (e *Expr) compile(v visible) error {
	tree, err := parser.Parse(e.source)
	if err != nil {
		return err
	}
	check := referenceCheck{visible: v, names: map[string]bool{}}
	ast.Walk(&tree.Node, &check)
	if check.err != nil {
		return check.err
	}
	e.names = check.names
	// A resumed run must decide as the first would have, so there is no clock.
	options := []expr.Option{expr.Env(&Scope{}), expr.DisableBuiltin("now")}
	// Types are checked on the expression as it is, since the calls that keepingNumbers adds would hide them.
	checked, err := expr.Compile(e.source, options...)
	if err != nil {
		return err
	}
	e.result = checked.Node().Type()
	e.program, err = expr.Compile(e.source, append(options, keepingNumbers(e.source)...)...)
	return err
}

func explainCompile(message string) string {
	if name, ok := strings.CutPrefix(message, "unknown name "); ok {
		return fmt.Sprintf("%s is not defined; %s", name, suggest.Hint(name, exprNames[Scope]()))
	}
	if name, ok := strings.CutPrefix(message, "type workflow.Result has no field "); ok {
		return fmt.Sprintf("a step has no %s; %s", name, suggest.Hint(name, exprNames[Result]()))
	}
	if name, ok := strings.CutPrefix(message, "type workflow.GateState has no field "); ok {
		return fmt.Sprintf("a gate has no %s; %s", name, suggest.Hint(name, exprNames[GateState]()))
	}
	return message
}

func exprNames[T any]() (names []string) {
	for field := range reflect.TypeFor[T]().Fields() {
		names = append(names, field.Tag.Get("expr"))
	}
	return names
}

// referenceCheck finds the first use of something that is not visible.
type referenceCheck struct {
	visible
	// names collects all that are used.
	names map[string]bool
	err   error
}

func (c *referenceCheck) Visit(n *ast.Node) {
	if c.err != nil {
		return
	}
	switch n := (*n).(type) {
	case *ast.IdentifierNode:
		c.names[n.Value] = true
		switch {
		case n.Value == "$env":
			c.err = errors.New("$env is not available")
		case n.Value == "secrets" && c.secrets == nil:
			c.err = errors.New("secrets can be used only in the env of a step or of the workflow, which is never recorded")
		case n.Value == "gate" && !c.inGate:
			c.err = errors.New("gate can be used only by the steps of a gate")
		case (n.Value == "item" || n.Value == "index") && !c.inForeach:
			c.err = fmt.Errorf("%s can be used only by the steps of a foreach", n.Value)
		case n.Value == "steps" && c.steps == nil:
			c.err = errors.New("no step has run when this is evaluated; only inputs can be used here")
		}
	case *ast.MemberNode:
		root, isName := n.Node.(*ast.IdentifierNode)
		if member, fixed := n.Property.(*ast.StringNode); isName && fixed {
			c.err = c.member(root.Value, member.Value)
		}
	case *ast.BinaryNode:
		if n.Operator == "==" || n.Operator == "!=" {
			c.err = checkStatus(n.Left, n.Right)
			if c.err == nil {
				c.err = checkStatus(n.Right, n.Left)
			}
		}
	}
}

// checkStatus refuses a comparison of steps.ID.status with a word that it can never be.
func checkStatus(subject, other ast.Node) error {
	word, ok := other.(*ast.StringNode)
	if !ok || !stepStatus.MatchString(subject.String()) || word.Value == "succeeded" || word.Value == "skipped" {
		return nil
	}
	return fmt.Errorf(`an earlier step's status is "succeeded" or "skipped", never %q: a failure stops the run`, word.Value)
}

var stepStatus = regexp.MustCompile(`^steps(\.\w+|\["[^"]+"\])\.status$`)

func (c *referenceCheck) member(root, name string) error {
	var names []string
	var what string
	switch {
	case root == "inputs":
		names, what = c.inputs, "input"
	case root == "secrets":
		names, what = c.secrets, "secret"
	case root == "steps" && !c.steps[name]:
		names, what = keysOf(c.steps), "earlier step"
	default:
		return nil
	}
	if slices.Contains(names, name) {
		return nil
	}
	for _, known := range names {
		if strings.HasPrefix(known, name+"-") {
			return fmt.Errorf("a - in a name reads as a minus; write %s[%q]", root, known)
		}
	}
	return fmt.Errorf("there is no %s %q; %s", what, name, suggest.Hint(name, names))
}
