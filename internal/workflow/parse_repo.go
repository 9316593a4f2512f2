package workflow

// repo reads the key repo of a sandbox whose workdir is known.
func (p *parse) repo(n *node, s *Sandbox, v visible) *Template {
	switch s.Spec.Workdir {
	case "":
		p.fail(n.pos, "a lab with a repo needs a workdir to put it in, such as workdir: /workspace")
	case "/":
		p.fail(n.pos, "a repo cannot go in /; set workdir to a directory such as /workspace")
	}
	// The checkout is read when the run starts, before any step has a result.
	return p.template(n, "repo", visible{inputs: v.inputs})
}
