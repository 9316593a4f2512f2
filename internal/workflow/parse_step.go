package workflow

import (
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/belay-run/belay/internal/suggest"
)

// maxScriptBytes is Linux's limit on one argument.
const maxScriptBytes = 128<<10 - 1

// steps parses a sequence, and adds each step to v.steps once it is parsed.
func (p *parse) steps(n *node, what string, v visible) (steps []*Step) {
	if len(n.items) == 0 && (n.kind == list || n.kind == nothing) {
		p.fail(n.pos, "%s needs at least one step", what)
	}
	p.items(n, what, func(item *node) {
		step := p.step(item, v)
		if id := item.get("id"); id != nil && v.steps[step.ID] {
			p.fail(id.pos, "an earlier step has the id %q; give each its own", step.ID)
		}
		v.steps[step.ID] = true
		steps = append(steps, step)
	})
	return steps
}

// stepKinds are the keys of which a step has exactly one.
var stepKinds = []string{"run", "agent", "service", "gate", "foreach", "parallel", "approve", "deploy"}

func (p *parse) step(n *node, v visible) *Step {
	s := &Step{Retry: Retry{Attempts: 1}, Shell: p.w.Shell}
	if !p.is(n, mapping, "a step") {
		return s
	}
	keys := fields{
		"id": func(n *node) { s.ID = p.name(n, "a step's id") },
		"if": func(n *node) { s.If = p.condition(n, v) },
	}
	kinds := slices.DeleteFunc(slices.Clone(stepKinds), func(key string) bool { return n.get(key) == nil })
	if len(kinds) > 1 {
		p.fail(n.pos, "a step does one thing, and this has %s; make it two steps", strings.Join(kinds, " and "))
		return s
	}
	what, required := "a step", []string{"id"}
	switch kind := strings.Join(kinds, ""); kind {
	case "gate":
		what, keys[kind] = "a step with gate", func(n *node) { s.Gate = p.gate(n, v) }
	case "foreach", "parallel":
		what, keys[kind] = "a step with "+kind, func(n *node) { s.FanOut = p.fanOut(n, kind, v) }
	case "approve":
		what, keys[kind] = "a step with approve", func(n *node) { s.Approve = p.template(n, "the question of approve", v) }
	case "deploy":
		what = "a step with deploy"
		p.deployKeys(n, s, v, keys)
	case "agent":
		p.commandKeys(n, s, v, keys)
		p.agentKeys(n, s, v, keys)
		what, required = "a step with agent", append(required, "prompt")
	case "service":
		what = "a step with service"
		p.serviceKeys(n, s, v, keys)
	default:
		p.commandKeys(n, s, v, keys)
		keys["shell"] = func(n *node) { s.Shell = p.shell(n) }
		for _, kind := range stepKinds { // so that a slip in one of them is recognised
			keys[kind] = func(n *node) { s.Run = p.script(n, "run") }
		}
		required = append(required, "run")
	}
	p.fields(n, what, keys, required...)
	p.checkOneInterpreter(n, s.Run)
	if s.Serves != nil {
		p.checkServiceEnv(s.Env)
	}
	return s
}

// commandKeys adds the keys of a step that runs something in a sandbox.
func (p *parse) commandKeys(step *node, s *Step, v visible, keys fields) {
	in := p.in(step, s)
	if in != nil && in.NoSnapshots && v.forked {
		p.fail(step.pos, "this step runs on a fork of the files, and sandbox %s takes no snapshots; remove its snapshot: false", in.Name)
	}
	maps.Copy(keys, fields{
		"in":            func(*node) {},
		"env":           func(n *node) { s.Env = p.env(n, v.withSecrets(p.w.Secrets)) },
		"user":          func(n *node) { s.User = p.literal(n, "user") },
		"workdir":       func(n *node) { s.Workdir = p.literal(n, "workdir") },
		"copy":          func(n *node) { s.Copy = p.copies(n, in, v) },
		"timeout":       func(n *node) { s.Timeout = p.duration(n, "timeout") },
		"retry":         func(n *node) { p.retry(n, &s.Retry) },
		"capture":       func(n *node) { s.Capture = p.literals(n, "capture") },
		"output_schema": func(n *node) { s.OutputSchema = p.schema(n) },
	})
}

// in finds the sandbox that a step runs in. It returns nil after an error.
func (p *parse) in(step *node, s *Step) *Sandbox {
	var names []string
	for _, sandbox := range p.w.Sandboxes {
		names = append(names, sandbox.Name)
	}
	switch n := step.get("in"); {
	case len(names) == 0: // already an error
	case n == nil && len(names) == 1:
		s.Sandbox = names[0]
	case n == nil:
		p.fail(step.pos, `with several sandboxes, a step needs "in"; use one of: %s`, strings.Join(names, ", "))
	default:
		var hasService bool
		s.Sandbox, s.Service, hasService = strings.Cut(p.text(n, "in"), ":")
		s.ServicePos = n.pos
		if in := p.w.Sandbox(s.Sandbox); in == nil && n.kind == scalar {
			p.fail(n.pos, "there is no sandbox %q; %s", s.Sandbox, suggest.Hint(s.Sandbox, names))
		} else if hasService && (in.Spec.Compose == nil || s.Service == "") {
			p.fail(n.pos, "only a lab has services, written as lab:service; write in: %s", s.Sandbox)
		}
	}
	return p.w.Sandbox(s.Sandbox)
}

var embedded = regexp.MustCompile(`\$\{\{\s*([^\n]{0,80}?)\s*(\}\}|\n|$)|\$\{\{`)

func (p *parse) script(n *node, key string) string {
	if match := embedded.FindStringSubmatch(n.text); match != nil {
		p.fail(n.pos, "%s cannot hold ${{ }}, since the value would become shell code; pass it in a variable:\n"+
			"    env: {VALUE: %q}\n    run: echo \"$VALUE\"", key, "${{ "+match[1]+" }}")
		return n.text
	}
	if len(n.text) > maxScriptBytes {
		p.fail(n.pos, "%s takes %d bytes, and Linux allows less than 128 KiB; copy the script in as a file", key, len(n.text))
	}
	return p.literal(n, key)
}

func (p *parse) retry(n *node, r *Retry) {
	p.fields(n, "retry", fields{
		"attempts": func(n *node) { r.Attempts = p.integer(n, "attempts", 1, 1000) },
		"backoff":  func(n *node) { r.Backoff = p.duration(n, "backoff") },
	}, "attempts")
}
