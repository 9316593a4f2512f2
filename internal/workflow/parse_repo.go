package workflow

import "strings"

// repo reads the key repo of a sandbox whose workdir is known.
func (p *parse) repo(n *node, s *Sandbox, v visible) *Template {
	switch s.Spec.Workdir {
	case "":
		p.fail(n.pos, "a lab with a repo needs a workdir to put it in, such as workdir: /workspace")
	case "/":
		p.fail(n.pos, "a repo cannot go in /; set workdir to a directory such as /workspace")
	}
	if strings.Contains(n.text, "://") || strings.HasPrefix(n.text, "git@") {
		p.fail(n.pos, "repo is a path on this machine, and not an address; clone it first, and name the directory")
	}
	// The checkout is read when the run starts, before any step has a result.
	return p.template(n, "repo", visible{inputs: v.inputs})
}
