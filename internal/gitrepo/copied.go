package gitrepo

import (
	"context"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/textfile"
)

// CopyCheck looks at the files of a plain copy of a directory, for what would not have gone in with Pack.
type CopyCheck struct {
	source string
	// ignored has the files and directories that git ignores, by their paths from source.
	ignored map[string]bool
	// taken lists those of them that are in the copy, and secrets the files in those that look like credentials.
	taken, secrets []string
	// dangling lists each .git that needs something outside the copy.
	dangling []string
}

// NewCopyCheck returns a check for a directory, which need not be in a checkout. If git cannot tell what it ignores,
// nothing counts as ignored. Nor does anything if git ignores the directory itself, as it was then named on purpose.
func NewCopyCheck(ctx context.Context, source string) *CopyCheck {
	c := &CopyCheck{source: source, ignored: map[string]bool{}}
	if root, _ := Locate(source); root != "" {
		c.addIgnored(ctx, ".")
	}
	return c
}

func (c *CopyCheck) addIgnored(ctx context.Context, dir string) {
	out, err := userGit(filepath.Join(c.source, dir)).
		output(ctx, "ls-files", "-z", "--others", "--ignored", "--exclude-standard", "--directory")
	paths := records(out)
	if err != nil || slices.Contains(paths, "./") {
		return
	}
	for _, p := range paths {
		c.ignored[path.Join(dir, p)] = true
	}
}

// See takes each entry of the copy, with its path from the source, and each directory before what is in it.
func (c *CopyCheck) See(ctx context.Context, e fstree.Entry) {
	if e.Path == "." {
		return
	}
	top := ""
	for p := e.Path; p != "."; p = path.Dir(p) {
		if c.ignored[p] {
			top = p
		}
	}
	if top != "" {
		c.seeIgnored(e, top)
		return
	}
	if e.Kind == fstree.Dir && !inGitDir(e.Path) && hasGit(filepath.Join(c.source, e.Path)) {
		c.addIgnored(ctx, e.Path)
	}
	if path.Base(e.Path) == ".git" && c.pointsOutside(e) {
		c.dangling = append(c.dangling, e.Path)
	}
}

func (c *CopyCheck) seeIgnored(e fstree.Entry, top string) {
	if e.Kind == fstree.Dir {
		return
	}
	if top != e.Path {
		top += "/"
	}
	if len(c.taken) == 0 || c.taken[len(c.taken)-1] != top {
		c.taken = append(c.taken, top)
	}
	if looksSecret(e.Path) {
		c.secrets = append(c.secrets, e.Path)
	}
}

// pointsOutside reports whether a .git is, or borrows its objects from, something that the copy does not hold there.
func (c *CopyCheck) pointsOutside(e fstree.Entry) bool {
	file := filepath.Join(c.source, e.Path)
	target := e.Target
	switch e.Kind {
	case fstree.Dir:
		_, err := os.Stat(filepath.Join(file, "objects", "info", "alternates"))
		return err == nil
	case fstree.Symlink:
	default:
		text, _ := textfile.Read(file) // the copy itself reports one that cannot be read
		rest, ok := strings.CutPrefix(strings.TrimSpace(string(text)), "gitdir: ")
		if !ok {
			return false
		}
		target = rest
	}
	return path.IsAbs(target) || !filepath.IsLocal(path.Join(path.Dir(e.Path), target))
}

// Warnings returns what the user should hear of the copy.
func (c *CopyCheck) Warnings() []string {
	var warnings []string
	if len(c.taken) > 0 {
		warning := "takes files that git ignores: " + listed(c.taken) + "."
		if len(c.secrets) > 0 {
			// The user's own come before the samples in some dependency.
			slices.SortStableFunc(c.secrets, func(a, b string) int { return strings.Count(a, "/") - strings.Count(b, "/") })
			warning += " These may hold secrets, which snapshots and exported images would keep: " + listed(c.secrets) + "."
		}
		warnings = append(warnings, warning+" To leave them out, use repo in place of copy, or list them in .belayignore")
	}
	if len(c.dangling) > 0 {
		warnings = append(warnings, "takes a .git that points outside it, so git will not work there: "+
			listed(c.dangling)+". Use repo in place of copy")
	}
	return warnings
}

// secretNames are patterns for the names, in lower case, of files that usually hold credentials.
var secretNames = []string{
	".env", ".env.*", "*.env", ".envrc", ".dev.vars", ".npmrc", ".pypirc", ".netrc", ".pgpass", ".htpasswd",
	".git-credentials", "*.pem", "*.key", "*.p12", "*.pfx", "*.jks", "*.keystore", "*.tfvars", "*.tfstate",
	"id_rsa", "id_dsa", "id_ecdsa", "id_ed25519", "kubeconfig", "*.kubeconfig", "auth.json", "local_settings.py",
	"credentials", "secrets", "*credential*.json", "*secret*.json", "*secret*.y*ml", "*secret*.toml", "*secret*.txt",
	"*service*account*.json",
}

func looksSecret(p string) bool {
	name := strings.ToLower(path.Base(p))
	if slices.Contains([]string{".example", ".sample", ".template"}, path.Ext(name)) {
		return false
	}
	dir := path.Base(path.Dir(p))
	if slices.Contains([]string{"secrets", ".secrets", ".ssh", ".aws"}, dir) {
		return true
	}
	return slices.ContainsFunc(secretNames, func(pattern string) bool {
		ok, _ := path.Match(pattern, name) // the patterns are valid
		return ok
	})
}
