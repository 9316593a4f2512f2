package workflow

import (
	"maps"
	"slices"
	"time"
)

// defaultServiceTimeout is how long a service has to become ready, unless its step says otherwise.
const defaultServiceTimeout = 2 * time.Minute

// serviceKeys adds the keys of a step that starts a long-lived process.
func (p *parse) serviceKeys(step *node, s *Step, v visible, keys fields) {
	p.commandKeys(step, s, v, keys)
	// A service has no end, and so no results. Its timeout goes beside ready.
	delete(keys, "capture")
	delete(keys, "output_schema")
	maps.Copy(keys, fields{
		"shell":   func(n *node) { s.Shell = p.shell(n) },
		"service": func(n *node) { p.service(n, s) },
		"timeout": func(n *node) { p.fail(n.pos, "a service's timeout goes inside service, beside ready") },
	})
}

func (p *parse) service(n *node, s *Step) {
	s.Serves = new(Serves)
	s.Timeout = defaultServiceTimeout
	if n.kind == scalar {
		p.fail(n.pos, "service must be a mapping, and this is a single value; write service: {run: COMMAND, ready: COMMAND}, "+
			"or, to run a step in a lab's service, in: LAB:%s", n.text)
		return
	}
	p.fields(n, "a service", fields{
		"run":     func(n *node) { s.Run = p.script(n, "run") },
		"ready":   func(n *node) { s.Serves.Ready = p.script(n, "ready") },
		"timeout": func(n *node) { s.Timeout = p.duration(n, "timeout") },
	}, "run")
}

// checkServiceEnv refuses a variable that could not be worked out again when the service restarts.
// What depends on the run so far is recorded for that, and a secret never may be.
func (p *parse) checkServiceEnv(env map[string]*Template) {
	for _, name := range slices.Sorted(maps.Keys(env)) {
		value := env[name]
		if value.UsesResults() && value.usesSecrets() {
			p.fail(value.Pos, "a service's variable cannot use a secret together with steps, gate, item or index; make it two variables")
		}
	}
}
