package workflow

import "path"

func (p *parse) setup(n *node, sandbox *Sandbox, v visible) *Setup {
	s := &Setup{Step: Step{Sandbox: sandbox.Name, Shell: p.w.Shell}}
	if n.kind == scalar {
		p.fail(n.pos, "setup must be a mapping, and this is a single value; write setup: {run: COMMAND, files: [...]}")
		return s
	}
	p.fields(n, "setup", fields{
		"run":     func(n *node) { s.Run = p.script(n, "run") },
		"files":   func(n *node) { s.Files = p.setupFiles(n) },
		"shell":   func(n *node) { s.Shell = p.shell(n) },
		"env":     func(n *node) { s.Env = p.env(n, v.withSecrets(p.w.Secrets)) },
		"user":    func(n *node) { s.User = p.literal(n, "user") },
		"timeout": func(n *node) { s.Timeout = p.duration(n, "timeout") },
	}, "run")
	p.checkOneInterpreter(n, s.Run)
	return s
}

func (p *parse) setupFiles(n *node) (files []SetupFile) {
	add := func(item *node) {
		pattern := p.literal(item, "an item of files")
		_, err := path.Match(pattern, "")
		switch {
		case err != nil:
			p.fail(item.pos, "%q is not a valid pattern; put a \\ before a [ that is part of the name", pattern)
		case path.IsAbs(pattern):
			p.fail(item.pos, "%q must be relative to the workflow's file, so that it has a place in the sandbox", pattern)
		}
		files = append(files, SetupFile{Pattern: pattern, Pos: item.pos})
	}
	if n.kind == scalar {
		add(n)
		return files
	}
	p.items(n, "files", add)
	return files
}
