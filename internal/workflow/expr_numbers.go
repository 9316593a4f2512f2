package workflow

import (
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/expr-lang/expr"
	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/builtin"
	"github.com/expr-lang/expr/conf"

	"github.com/belay-run/belay/internal/jsonvalue"
)

// A number such as 3.10 goes through an expression as a json.Number, so that it
// reads as it was written if it comes out unchanged. The language cannot calculate
// with those, so calls of these functions are put in wherever it would have to.
const (
	plainCall    = "$plain"
	wholeCall    = "$whole"
	membersCall  = "$members"
	chooseCall   = "$choose"
	fromJSONCall = "$fromJSON"
)

// keepingNumbers returns the options that compile source in that way.
func keepingNumbers(source string) []expr.Option {
	unary := func(name string, f func(any) any) expr.Option {
		return expr.Function(name, func(args ...any) (any, error) { return f(args[0]), nil })
	}
	return []expr.Option{
		expr.Patch(&numberPatcher{source: []rune(source)}),
		unary(plainCall, jsonvalue.Plain),
		unary(wholeCall, whole),
		unary(membersCall, members),
		expr.Function(chooseCall, choose),
		expr.Function(fromJSONCall, fromJSON),
	}
}

type numberPatcher struct {
	source []rune
}

// Visit is called for a node after its children.
func (p *numberPatcher) Visit(node *ast.Node) {
	switch n := (*node).(type) {
	case *ast.FloatNode:
		text := string(p.source[n.Location().From:n.Location().To])
		if json.Valid([]byte(text)) {
			ast.Patch(node, &ast.ConstantNode{Value: json.Number(text)})
		}
	case *ast.UnaryNode:
		literal, isLiteral := n.Node.(*ast.ConstantNode)
		if isLiteral && n.Operator == "-" && !strings.HasPrefix(fmt.Sprint(literal.Value), "-") {
			ast.Patch(node, &ast.ConstantNode{Value: json.Number(fmt.Sprint("-", literal.Value))})
			return
		}
		convert(plainCall, &n.Node)
	case *ast.BinaryNode:
		patchBinary(n)
	case *ast.MemberNode:
		convert(plainCall, &n.Property)
	case *ast.SliceNode:
		convert(plainCall, &n.From)
		convert(plainCall, &n.To)
	case *ast.CallNode:
		convertAll(plainCall, n.Arguments)
	case *ast.BuiltinNode:
		patchBuiltin(node, n)
	}
}

func patchBinary(n *ast.BinaryNode) {
	_, withNil := n.Right.(*ast.NilNode)
	switch {
	case n.Operator == "??" || withNil:
	case n.Operator == "%":
		n.Left = call(wholeCall, n.Left)
		n.Right = call(wholeCall, n.Right)
	case n.Operator == "in":
		convert(plainCall, &n.Left)
		convert(membersCall, &n.Right)
	default:
		convert(plainCall, &n.Left)
		convert(plainCall, &n.Right)
	}
}

func patchBuiltin(node *ast.Node, n *ast.BuiltinNode) {
	switch n.Name {
	case "string", "toJSON", "len", "first", "last", "reverse", "concat", "flatten", "merge",
		"keys", "values", "toPairs", "fromPairs", "map", "filter", "reduce", "count",
		"all", "any", "one", "none", "find", "findLast", "findIndex", "findLastIndex":
		// These only write values out or hand them on.
	case "get", "take":
		convertAll(wholeCall, n.Arguments[1:])
	case "sortBy", "groupBy":
		convertAll(plainCall, n.Arguments[1:])
	case "repeat", "split", "splitAfter", "replace":
		convertAll(wholeCall, n.Arguments)
	case "sort", "uniq", "min", "max":
		name := &ast.StringNode{Value: n.Name}
		ast.Patch(node, call(chooseCall, slices.Concat([]ast.Node{name}, n.Arguments)...))
	case "fromJSON":
		ast.Patch(node, call(fromJSONCall, n.Arguments...))
	default:
		convertAll(plainCall, n.Arguments)
	}
}

func call(name string, arguments ...ast.Node) ast.Node {
	return &ast.CallNode{Callee: &ast.IdentifierNode{Value: name}, Arguments: arguments}
}

// convert passes a node's value through a function, if it may hold a json.Number.
func convert(name string, node *ast.Node) {
	switch n := (*node).(type) {
	case nil, *ast.NilNode, *ast.BoolNode, *ast.IntegerNode, *ast.StringNode:
	case *ast.PredicateNode:
		convert(name, &n.Node)
	default:
		*node = call(name, n)
	}
}

func convertAll(name string, nodes []ast.Node) {
	for i := range nodes {
		convert(name, &nodes[i])
	}
}

// whole makes an int of a number such as 1500.0.
func whole(v any) any {
	v = jsonvalue.Plain(v)
	f, isFloat := v.(float64)
	if isFloat && f == math.Trunc(f) && math.Abs(f) <= 1<<53 {
		return int(f)
	}
	return v
}

// members prepares the right side of "in". Of an object only the keys count, so it need not be copied.
func members(v any) any {
	_, isObject := v.(map[string]any)
	if isObject {
		return v
	}
	return jsonvalue.Plain(v)
}

// choose calls the builtin that is named first, which picks from its arguments or
// puts them in order. It gives the numbers in the result their spellings back.
func choose(args ...any) (any, error) {
	spellings := map[any][]json.Number{}
	plain := jsonvalue.Map(args[1:], func(v any) any {
		number, isNumber := v.(json.Number)
		if !isNumber {
			return v
		}
		value := jsonvalue.Plain(number)
		spellings[value] = append(spellings[value], number)
		return value
	})
	result, err := callBuiltin(args[0].(string), plain.([]any))
	if err != nil {
		return nil, err
	}
	return jsonvalue.Map(result, func(v any) any {
		f, isFloat := v.(float64)
		if !isFloat || len(spellings[f]) == 0 {
			return v
		}
		number := spellings[f][0]
		spellings[f] = spellings[f][1:]
		return number
	}), nil
}

func callBuiltin(name string, args []any) (any, error) {
	function := builtin.Builtins[builtin.Index[name]]
	if function.Safe == nil {
		return function.Func(args...)
	}
	result, _, err := function.Safe(conf.DefaultMemoryBudget, args...)
	return result, err
}

func fromJSON(args ...any) (any, error) {
	text, isText := args[0].(string)
	if !isText {
		return nil, fmt.Errorf("fromJSON takes text, and not %.100s", fmt.Sprint(args[0]))
	}
	_, err := jsonvalue.Parse([]byte(text))
	if err != nil {
		return nil, fmt.Errorf("the text is not JSON: %w", err)
	}
	return jsonvalue.Native(json.RawMessage(text)), nil
}
