package workflow

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/docker/go-units"

	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/suggest"
	"github.com/belay-run/belay/internal/textfile"
	"github.com/belay-run/belay/internal/yamlfile"
)

const maxErrors = 20

// decoder turns nodes into values. It notes what is wrong and goes on with a zero value.
type decoder struct {
	errs []*Error
	// source is the text of the file.
	source string
}

func (d *decoder) fail(pos Pos, format string, args ...any) {
	d.report(pos.Errorf(format, args...))
}

func (d *decoder) report(err error) {
	if e, ok := errors.AsType[*Error](err); ok && !d.exhausted() {
		d.errs = append(d.errs, e)
	}
}

func (d *decoder) exhausted() bool { return len(d.errs) >= maxErrors }

func (d *decoder) err() error {
	slices.SortStableFunc(d.errs, func(a, b *Error) int { return cmp.Or(a.Line-b.Line, a.Column-b.Column) })
	var errs []error
	lines := strings.Split(d.source, "\n")
	for _, e := range slices.CompactFunc(d.errs, func(a, b *Error) bool { return *a == *b }) {
		odd := yamlfile.FindOddSpace(lines, e.Line)
		if odd != nil {
			e.Message += fmt.Sprintf(" (column %d: %s)", odd.Column, odd.Reason)
		}
		errs = append(errs, e)
	}
	return errors.Join(errs...)
}

func (d *decoder) is(n *node, want kind, what string) bool {
	if n.kind != want {
		d.fail(n.pos, "%s must be %s, and this is %s", what, want, n.kind)
	}
	return n.kind == want
}

// fields has a function for each key that a mapping may have.
type fields map[string]func(*node)

func (d *decoder) fields(n *node, what string, known fields, required ...string) {
	if !d.is(n, mapping, what) {
		return
	}
	mistyped := false
	for i, key := range n.keys {
		if decode := known[key.text]; decode != nil {
			decode(n.items[i])
		} else if mistyped = true; !d.exhausted() {
			d.fail(key.pos, "%s has no key %q; %s", what, key.text, suggest.Hint(key.text, slices.Collect(maps.Keys(known))))
		}
	}
	for _, key := range required {
		if n.get(key) == nil && !mistyped {
			d.fail(n.pos, "%s needs the key %q", what, key)
		}
	}
}

// exclude refuses keys that make no sense in this kind of mapping.
func (d *decoder) exclude(n *node, what string, keys ...string) {
	for _, key := range n.keys {
		if slices.Contains(keys, key.text) {
			d.fail(key.pos, "%s is not for %s", key.text, what)
		}
	}
}

// entries visits a mapping whose keys the user chooses. It may be left empty.
func (d *decoder) entries(n *node, what string, visit func(key, value *node)) {
	if n.kind != nothing && d.is(n, mapping, what) {
		for i, key := range n.keys {
			visit(key, n.items[i])
		}
	}
}

// items visits a list, which may be left empty.
func (d *decoder) items(n *node, what string, visit func(*node)) {
	if n.kind != nothing && d.is(n, list, what) {
		for _, item := range n.items {
			visit(item)
		}
	}
}

func (d *decoder) text(n *node, what string) string {
	if d.is(n, scalar, what) && strings.ContainsRune(n.text, 0) {
		d.fail(n.pos, "%s cannot hold a NUL byte", what)
	}
	return n.text
}

// literal is text that must not be empty, and where an expression would be a mistake.
func (d *decoder) literal(n *node, what string) string {
	text := d.text(n, what)
	if strings.Contains(text, "${{") {
		d.fail(n.pos, "%s cannot hold a ${{ }} expression", what)
	} else if n.kind == scalar && strings.TrimSpace(text) == "" {
		d.fail(n.pos, "%s cannot be empty", what)
	}
	return text
}

func (d *decoder) literals(n *node, what string) []string {
	texts := []string{}
	d.items(n, what, func(item *node) { texts = append(texts, d.literal(item, "an item of "+what)) })
	return texts
}

// oneOrMore reads a list, or one value for a list of one.
func (d *decoder) oneOrMore(n *node, what string) []string {
	if n.kind == scalar || len(n.items) == 0 {
		return []string{d.literal(n, what)}
	}
	return d.literals(n, what)
}

var (
	namePattern     = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_-]{0,63}$`)
	variablePattern = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)
	sizePattern     = regexp.MustCompile(`(?i)^[0-9]+(\.[0-9]+)? ?([kmgt]i?)?b?$`)
)

// CheckName explains why name cannot be that of a step, a sandbox or an input, if it cannot.
func CheckName(name string) error {
	if !namePattern.MatchString(name) {
		return errors.New("use up to 64 letters, digits, '_' and '-', starting with a letter")
	}
	return nil
}

func (d *decoder) name(n *node, what string) string {
	if err := CheckName(n.text); d.is(n, scalar, what) && err != nil {
		d.fail(n.pos, "%q cannot be %s: %v", n.text, what, err)
	}
	return n.text
}

func (d *decoder) variable(n *node) string {
	switch {
	case !d.is(n, scalar, "a variable's name"):
	case !variablePattern.MatchString(n.text):
		d.fail(n.pos, "%q cannot be a variable's name: use letters, digits and '_', starting with a letter", n.text)
	case slices.Contains(reservedVariables, n.text):
		d.fail(n.pos, "%s is set by belay; choose another name", n.text)
	}
	return n.text
}

var reservedVariables = []string{"BELAY_RUN_ID", "BELAY_STEP_ID", "BELAY_ATTEMPT", "BELAY_OUTPUT", "BELAY_IDEMPOTENCY_KEY"}

func (d *decoder) number(n *node, what string, low, high float64) float64 {
	f, err := strconv.ParseFloat(strings.TrimSpace(n.text), 64)
	if d.is(n, scalar, what) && (err != nil || !(f >= low && f <= high)) {
		d.fail(n.pos, "%s must be a number from %v to %v, not %q", what, low, strconv.FormatFloat(high, 'f', -1, 64), n.text)
	}
	return f
}

func (d *decoder) integer(n *node, what string, low, high int) int {
	f := d.number(n, what, float64(low), float64(high))
	if f != math.Trunc(f) {
		d.fail(n.pos, "%s must be a whole number, not %q", what, n.text)
	}
	return int(f)
}

func parseBool(text string) (value, ok bool) {
	value, ok = map[string]bool{"true": true, "yes": true, "on": true, "false": false, "no": false, "off": false}[strings.ToLower(strings.TrimSpace(text))]
	return value, ok
}

func (d *decoder) boolean(n *node, what string) bool {
	value, ok := parseBool(n.text)
	if d.is(n, scalar, what) && !ok {
		d.fail(n.pos, "%s must be true or false, not %q", what, n.text)
	}
	return value
}

func (d *decoder) duration(n *node, what string) time.Duration {
	value, err := time.ParseDuration(strings.ReplaceAll(n.text, " ", ""))
	if d.is(n, scalar, what) && (err != nil || value < 0) {
		d.fail(n.pos, "%s must be a duration with a unit, such as 30s, 10m or 1h30m, not %q", what, n.text)
	}
	return value
}

// ParseSize reads a size such as 512MiB. As in Docker, MB and M mean MiB too.
func ParseSize(text string) (int64, error) {
	if text = strings.TrimSpace(text); sizePattern.MatchString(text) && len(text) < 18 {
		if strings.HasSuffix(text, "i") {
			text += "B"
		}
		if size, err := units.RAMInBytes(text); err == nil && size > 0 {
			return size, nil
		}
	}
	return 0, errors.New("write a size such as 512MiB or 2GiB")
}

func (d *decoder) size(n *node, what string) int64 {
	text := n.text
	bytes, isNumber := jsonvalue.Whole(text)
	if isNumber {
		text = strconv.FormatInt(bytes, 10)
	}
	size, err := ParseSize(text)
	if d.is(n, scalar, what) && err != nil {
		d.fail(n.pos, "%s cannot be %q; %v", what, n.text, err)
	}
	return size
}

func (d *decoder) json(n *node) json.RawMessage {
	data, err := jsonvalue.Marshal(n.value())
	if err != nil {
		d.fail(n.pos, "this has no form in JSON: %v", err)
	}
	return data
}

func (n *node) value() any {
	switch n.kind {
	case list:
		items := make([]any, len(n.items))
		for i, item := range n.items {
			items[i] = item.value()
		}
		return items
	case mapping:
		object := make(map[string]any, len(n.items))
		for i, key := range n.keys {
			object[key.text] = n.items[i].value()
		}
		return object
	default:
		return n.typed
	}
}

// syntaxHint names the usual causes of a syntax error on or just before a line.
func syntaxHint(text string, line int) string {
	lines := strings.Split(text, "\n")
	for _, l := range slices.Backward(lines[min(max(0, line-2), len(lines)):min(line, len(lines))]) {
		switch {
		case textfile.IsIndentedWithTab(l):
			return "; indent with plain spaces"
		case strings.Contains(l, "${{") && strings.Count(l, "{") > 2*strings.Count(l, "${{"):
			return `; inside { }, put an expression in quotes: "${{ ... }}"`
		case strings.Count(l, ": ") > 1 && !strings.HasSuffix(l, "}"):
			return `; a value that holds ": " needs quotes, or "|" and a line of its own`
		}
	}
	return ""
}
