package workflow

import (
	"path"
	"strings"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/internal/suggest"
)

func (p *parse) sandbox(key, n *node, v visible) {
	s := &Sandbox{Name: p.name(key, "a sandbox's name"), Pos: key.pos}
	s.Spec.Name = s.Name
	lab := new(container.Compose)
	required := "image"
	if n.get("compose") != nil {
		s.Spec.Compose, required = lab, "compose"
		p.exclude(n, "a lab, which has compose", "image", "entrypoint", "command", "setup")
	} else {
		s.Spec.Workdir = "/workspace"
		p.exclude(n, "a sandbox without compose", "service", "profiles", "env_file")
	}
	p.w.Sandboxes = append(p.w.Sandboxes, s)
	p.fields(n, "a sandbox", fields{
		"image":      func(n *node) { s.Image = p.image(n, v) },
		"compose":    func(n *node) { lab.Files = p.oneOrMore(n, "compose") },
		"service":    func(n *node) { s.Spec.Service = p.literal(n, "service") },
		"profiles":   func(n *node) { lab.Profiles = p.oneOrMore(n, "profiles") },
		"env_file":   func(n *node) { lab.EnvFiles = p.oneOrMore(n, "env_file") },
		"workdir":    func(n *node) { s.Spec.Workdir = p.absolute(n, "workdir") },
		"user":       func(n *node) { s.Spec.User = p.literal(n, "user") },
		"sudo":       func(n *node) { s.Spec.Sudo = p.boolean(n, "sudo") },
		"entrypoint": func(n *node) { s.Spec.Entrypoint = p.literals(n, "entrypoint") },
		"command":    func(n *node) { s.Spec.Cmd = p.literals(n, "command") },
		"env":        func(n *node) { s.Env = p.env(n, v) },
		"copy":       func(*node) {}, // needs the workdir
		"setup":      func(n *node) { s.Setup = p.setup(n, s, v) },
		"repo":       func(*node) {}, // so does this
		"resources":  func(n *node) { s.Spec.Resources = p.resources(n) },
		"network":    func(n *node) { s.Spec.Network = p.network(n) },
		"snapshot":   func(n *node) { p.snapshot(n, s) },
	}, required)
	if n := n.get("repo"); n != nil {
		s.Repo = p.repo(n, s, v)
	}
	if n := n.get("copy"); n != nil {
		s.Copy = p.copies(n, s, v)
	}
}

func (p *parse) image(n *node, v visible) *Template {
	t := p.template(n, "image", v)
	if ref, fixed := t.Constant(); fixed && n.kind == scalar && !imageref.IsPath(ref) {
		_, stored := imageref.ParseStored(ref)
		if _, err := imageref.ParseRegistry(ref); err != nil && !stored {
			p.fail(n.pos, "%v", err)
		}
	}
	return t
}

func (p *parse) absolute(n *node, what string) string {
	dir := p.literal(n, what)
	if n.kind == scalar && !path.IsAbs(dir) {
		p.fail(n.pos, "%s must be an absolute path, such as %q", what, path.Join("/", dir))
	}
	return path.Clean(dir)
}

func (p *parse) copies(n *node, into *Sandbox, v visible) (copies []Copy) {
	// Files are read when the run starts, before any step has a result.
	v = visible{inputs: v.inputs}
	p.entries(n, "copy", func(from, to *node) {
		written := p.literal(to, "a copy's destination")
		c := Copy{From: p.template(from, "a copy's source", v), To: path.Clean(written)}
		if _, err := fstree.Clean(c.To); err != nil {
			p.fail(to.pos, "%q leaves the working directory; write an absolute path", written)
		}
		if c.To != "/" && (strings.HasSuffix(written, "/") || c.To == "." || into != nil && c.To == into.Spec.Workdir) {
			c.To += "/"
		}
		copies = append(copies, c)
	})
	return copies
}

func (p *parse) resources(n *node) (r container.Resources) {
	p.fields(n, "resources", fields{
		"cpus": func(n *node) { r.CPUs = p.number(n, "cpus", 0.01, 4096) },
		"pids": func(n *node) { r.Pids = int64(p.integer(n, "pids", 32, 1<<22)) },
		"shm":  func(n *node) { r.ShmBytes = p.size(n, "shm") },
		"memory": func(n *node) {
			if r.MemoryBytes = p.size(n, "memory"); r.MemoryBytes > 0 && r.MemoryBytes < 16<<20 {
				p.fail(n.pos, "a sandbox needs 16MiB of memory or more, and %q is %d bytes", n.text, r.MemoryBytes)
			}
		},
	})
	return r
}

func (p *parse) network(n *node) container.Network {
	if n.kind == mapping {
		network := container.Network{Mode: container.NetworkAllow}
		p.fields(n, "network", fields{"allow": func(n *node) { network.Allow = p.hosts(n, "allow") }}, "allow")
		return network
	}
	if n.kind == list {
		p.fail(n.pos, "write a list of destinations as network: {allow: [...]}")
		return container.Network{}
	}
	mode := container.NetworkMode(p.text(n, "network"))
	if n.kind == scalar && mode != container.NetworkNone && mode != container.NetworkFull {
		p.fail(n.pos, "network cannot be %q; %s", mode, suggest.Hint(n.text, []string{"none", "full", "{allow: [...]}"}))
	}
	return container.Network{Mode: mode}
}

func (p *parse) snapshot(n *node, s *Sandbox) {
	if n.kind == scalar {
		s.NoSnapshots = !p.boolean(n, "snapshot")
		return
	}
	policy := &s.Spec.Snapshot
	p.fields(n, "snapshot", fields{
		"max_size": func(n *node) { policy.MaxBytes = p.size(n, "max_size") },
		"exclude": func(n *node) {
			policy.Exclude = p.literals(n, "exclude")
			for i, pattern := range policy.Exclude {
				if err := fstree.CheckExclude(pattern); err != nil && pattern != "" {
					p.fail(n.items[i].pos, "%v", err)
				}
			}
		},
	})
}
