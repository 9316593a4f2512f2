package workflow

import (
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/netrule"
	"github.com/belay-run/belay/internal/textfile"
)

// Load reads and parses a workflow file.
func Load(file string) (*Workflow, error) {
	data, err := textfile.Read(file)
	if err != nil {
		return nil, fault.Newf(container.ErrInvalid, "cannot read the workflow: %w", err)
	}
	return Parse(file, data)
}

// Parse parses and validates a workflow. It reads no other file.
func Parse(file string, data []byte) (*Workflow, error) {
	root, text, err := parseYAML(file, data)
	if err != nil {
		return nil, err
	}
	if root.kind == nothing {
		return nil, root.pos.Errorf("the workflow is empty; it needs version, sandboxes and steps")
	}
	base := filepath.Base(file)
	p := parse{agents: map[string]string{}, w: &Workflow{File: file, Text: text, Name: strings.TrimSuffix(base, filepath.Ext(base))}}
	p.source = text
	p.workflow(root)
	if err := p.err(); err != nil {
		return nil, err
	}
	return p.w, nil
}

type parse struct {
	decoder
	w *Workflow
	// agents has the agent of each agent step so far.
	agents map[string]string
}

func (p *parse) workflow(root *node) {
	// A later version's keys would only make for confusing errors.
	if version := root.get("version"); version != nil && !isVersion1(version.text) {
		p.fail(version.pos, "this belay reads workflows of version 1, not %q; write version: 1, or upgrade belay", version.text)
		return
	}
	later := func(*node) {} // these refer to the others, wherever they stand
	p.fields(root.without("x-"), "a workflow", fields{
		"version": later, "env": later, "sandboxes": later, "steps": later,
		"name":    func(n *node) { p.w.Name = p.literal(n, "name") },
		"inputs":  func(n *node) { p.entries(n, "inputs", p.input) },
		"budget":  p.budget,
		"shell":   func(n *node) { p.w.Shell = p.shell(n) },
		"secrets": func(n *node) { p.items(n, "secrets", p.secret) },
	}, "version", "sandboxes", "steps")

	atStart := visible{inputs: make([]string, len(p.w.Inputs))}
	for i, input := range p.w.Inputs {
		atStart.inputs[i] = input.Name
	}
	if n := root.get("env"); n != nil {
		p.w.Env = p.env(n, atStart.withSecrets(p.w.Secrets))
	}
	if n := root.get("sandboxes"); n != nil {
		p.entries(n, "sandboxes", func(key, value *node) { p.sandbox(key, value, atStart) })
		if len(n.items) == 0 && n.kind != scalar {
			p.fail(n.pos, "a workflow needs a sandbox, such as dev: {image: alpine}")
		}
	}
	if n := root.get("steps"); n != nil {
		inSteps := atStart
		inSteps.steps = map[string]bool{}
		p.w.Steps = p.steps(n, "steps", inSteps)
	}
}

func isVersion1(text string) bool {
	version, _ := jsonvalue.Whole(strings.TrimSpace(text))
	return version == 1
}

func (p *parse) secret(n *node) {
	var s Secret
	if n.kind == mapping {
		p.fields(n, "a secret", fields{
			"name":  func(n *node) { s.Name = p.variable(n) },
			"hosts": func(n *node) { s.Hosts = p.hosts(n, "hosts") },
		}, "name")
	} else {
		s.Name = p.variable(n)
	}
	if slices.ContainsFunc(p.w.Secrets, func(other Secret) bool { return other.Name == s.Name }) {
		p.fail(n.pos, "the secret %s is listed twice", s.Name)
	}
	p.w.Secrets = append(p.w.Secrets, s)
}

func (p *parse) hosts(n *node, what string) []string {
	hosts := p.oneOrMore(n, what)
	for i, host := range hosts {
		if _, err := netrule.Parse(host); err != nil && host != "" {
			p.fail(append(slices.Clip(n.items), n)[i].pos, "%v", err)
		}
	}
	return hosts
}

func (p *parse) budget(n *node) {
	p.fields(n, "budget", fields{
		"usd":    func(n *node) { p.w.Budget.USD = p.number(n, "usd", 0.0001, 1e9) },
		"tokens": func(n *node) { p.w.Budget.Tokens = int64(p.integer(n, "tokens", 1, 1e15)) },
	})
}

func (p *parse) env(n *node, v visible) map[string]*Template {
	env := map[string]*Template{}
	p.entries(n, "env", func(key, value *node) {
		if value.kind == nothing {
			p.fail(value.pos, `the variable %s has no value; for an empty one, write ""`, key.text)
			return
		}
		env[p.variable(key)] = p.template(value, "a variable's value", v)
	})
	return env
}

func keysOf[V any](m map[string]V) []string { return slices.Collect(maps.Keys(m)) }
