package workflow

import (
	"maps"
	"slices"
	"strconv"

	"github.com/belay-run/belay/internal/agent"
	"github.com/belay-run/belay/internal/suggest"
)

func (p *parse) gate(n *node, v visible) *Gate {
	g := &Gate{Attempts: 3}
	later := func(*node) {} // check sees the steps of do, wherever it stands
	p.fields(n, "a gate", fields{
		"attempts": func(n *node) { g.Attempts = p.integer(n, "attempts", 1, 1000) },
		"reset":    func(n *node) { g.Reset = p.boolean(n, "reset") },
		"do":       later, "check": later,
	}, "do", "check")
	v = v.nested()
	v.inGate, v.forked = true, v.forked || g.Reset
	if n := n.get("do"); n != nil {
		g.Do = p.steps(n, "do", v)
	}
	if v.forked = true; n.get("check") != nil {
		g.Check = p.steps(n.get("check"), "check", v)
	}
	return g
}

func (p *parse) fanOut(n *node, kind string, outer visible) *FanOut {
	f := &FanOut{Concurrency: 4}
	inner := outer.nested()
	inner.forked = true
	keys := fields{
		"concurrency": func(n *node) { f.Concurrency = p.integer(n, "concurrency", 1, 1000) },
		"pick":        func(*node) {}, // sees the branches' steps
	}
	if kind == "foreach" {
		inner.inForeach = true
		keys["items"] = func(n *node) { f.Items = p.itemsExpr(n, outer) }
		keys["do"] = func(n *node) { f.Do = p.steps(n, "do", inner) }
		p.fields(n, kind, keys, "items", "do")
	} else {
		keys["branches"] = func(n *node) { f.Branches = p.branches(n, inner) }
		p.fields(n, kind, keys, "branches")
	}
	if n := n.get("pick"); n != nil {
		f.Pick = p.bare(n, "pick", inner)
	}
	return f
}

// itemsExpr takes an expression, or a list, which in JSON is an expression too.
func (p *parse) itemsExpr(n *node, v visible) *Expr {
	if n.kind != list {
		return p.bare(n, "items", v)
	}
	return p.compile(n.pos, "fromJSON("+strconv.Quote(string(p.json(n)))+")", v)
}

// branches adds the steps of all branches to v.steps, though none sees another's.
func (p *parse) branches(n *node, v visible) (branches []Branch) {
	if len(n.items) == 0 && n.kind != scalar {
		p.fail(n.pos, "branches needs at least one, as name: [steps]")
	}
	before := v.nested()
	p.entries(n, "branches", func(key, value *node) {
		own := before.nested()
		branches = append(branches, Branch{p.name(key, "a branch's name"), p.steps(value, "a branch", own)})
		maps.Copy(v.steps, own.steps)
	})
	return branches
}

func (p *parse) agentKeys(step *node, s *Step, v visible, keys fields) {
	a := &Agent{Name: p.text(step.get("agent"), "agent")}
	if s.Agent = a; !slices.Contains(agent.Names(), a.Name) && step.get("agent").kind == scalar {
		p.fail(step.get("agent").pos, "agent cannot be %q; %s; any other works through run", a.Name, suggest.Hint(a.Name, agent.Names()))
	}
	if id := step.get("id"); id != nil {
		p.agents[id.text] = a.Name
	}
	maps.Copy(keys, fields{
		"agent":    func(*node) {},
		"prompt":   func(n *node) { a.Prompt = p.template(n, "prompt", v) },
		"model":    func(n *node) { a.Model = p.template(n, "model", v) },
		"args":     func(n *node) { a.Args = p.literals(n, "args") },
		"continue": func(n *node) { a.Continue = p.continued(n, a.Name) },
		"price":    func(n *node) { a.Price = p.price(n) },
	})
}

func (p *parse) continued(n *node, agent string) string {
	if latest, ok := parseBool(p.text(n, "continue")); ok {
		return map[bool]string{true: Latest}[latest]
	}
	if n.kind == scalar && p.agents[n.text] != agent {
		same := slices.DeleteFunc(keysOf(p.agents), func(id string) bool { return p.agents[id] != agent })
		p.fail(n.pos, "continue takes true, or the id of a %s step that is not later than this; %s", agent, suggest.Hint(n.text, same))
	}
	return n.text
}

func (p *parse) price(n *node) *Price {
	price := new(Price)
	p.fields(n, "price", fields{
		"input":        func(n *node) { price.Input = p.number(n, "input", 0, 1e6) },
		"cached_input": func(n *node) { price.CachedInput = p.number(n, "cached_input", 0, 1e6) },
		"output":       func(n *node) { price.Output = p.number(n, "output", 0, 1e6) },
	}, "input", "output")
	if n.get("cached_input") == nil {
		price.CachedInput = price.Input
	}
	return price
}
