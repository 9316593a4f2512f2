package gitrepo

import (
	"context"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/belay-run/belay/internal/fstree"
)

// Branch is what MakeBranch made.
type Branch struct {
	// Commit is its tip.
	Commit string
	// Commits counts those on it that no branch or tag had before.
	Commits int
	// Submodules lists those that got a branch of the same name.
	Submodules []string
}

// MakeBranch makes a branch with the sandbox's commits, and one more, with a message, for what was uncommitted there.
// Each submodule that changed gets such a branch too. No working tree and no index changes.
func (c *Checkout) MakeBranch(ctx context.Context, w *Work, name, message string) (*Branch, error) {
	if err := c.checkBranchName(ctx, name); err != nil {
		return nil, err
	}
	changes, err := w.finalChanges()
	if err != nil {
		return nil, err
	}
	b := &brancher{work: w, changes: changes, name: name, message: message, tips: map[string]string{}}
	b.packedIndex, err = w.packedIndex()
	if err != nil {
		return nil, err
	}
	defer func() {
		for _, arrival := range b.arrivals {
			arrival.checked.remove()
		}
	}()
	// A repository's commit names those of its submodules, so they go first. All are checked before any is changed.
	for _, dir := range slices.Backward(w.Repositories) {
		if err := b.prepare(ctx, c, dir); err != nil {
			if dir != "." {
				err = fmt.Errorf("submodule %s: %w", dir, err)
			}
			return nil, err
		}
	}
	made := new(Branch)
	for _, arrival := range b.arrivals {
		if err := b.deliver(ctx, arrival); err != nil {
			return nil, err
		}
		if arrival.dir != "." {
			made.Submodules = append(made.Submodules, arrival.dir)
			continue
		}
		made.Commit = arrival.tip
		made.Commits = arrival.commits
	}
	return made, nil
}

func (c *Checkout) checkBranchName(ctx context.Context, name string) error {
	ref := "refs/heads/" + name
	_, err := c.git.output(ctx, "check-ref-format", ref)
	if exitedWith(err, 1) || name == "HEAD" || name == "@" || strings.HasPrefix(name, "-") {
		return invalid("%q cannot be the name of a branch; see git help check-ref-format", name)
	}
	if err != nil {
		return err
	}
	out, err := c.git.output(ctx, "for-each-ref", "--format=%(refname)", "refs/heads")
	if err != nil {
		return err
	}
	current, err := c.git.optional(ctx, "symbolic-ref", "--quiet", "HEAD") // which may have no commit yet
	if err != nil {
		return err
	}
	for _, other := range append(strings.Split(out, "\n"), current) {
		if fstree.Within(other, ref) || fstree.Below(ref, other) {
			return invalid("%s has a branch %s already; choose another name", c.Root, strings.TrimPrefix(other, "refs/heads/"))
		}
	}
	return nil
}

// brancher makes the branch in each repository of a checkout.
type brancher struct {
	work          *Work
	changes       *changeSet
	packedIndex   map[string]indexEntry
	name, message string
	// tips has the commit that stands for each submodule's files.
	tips     map[string]string
	arrivals []*arrival
}

// prepare works out the branch of the repository at dir, and checks its objects.
func (b *brancher) prepare(ctx context.Context, top *Checkout, dir string) error {
	packedHead, err := b.work.Packed.headOf(dir)
	if err != nil {
		return err
	}
	head, err := b.work.Final.headOf(dir)
	if err != nil {
		return err
	}
	if head == "" {
		head = packedHead
	}
	if dir != "." && !b.isSubmodule(dir) {
		return nil
	}
	checkout, err := top.submodule(ctx, dir)
	if err != nil {
		return err
	}
	if checkout == nil {
		if head == packedHead && !b.hasChangesIn(dir) {
			return nil
		}
		return invalid("it is no longer checked out; run git submodule update --init")
	}
	defer checkout.giveBack()
	if head != "" && !checkout.format.valid(head) {
		return invalid("the sandbox's repository names its objects by another hash than %s does", checkout.Root)
	}
	quarantine, err := newQuarantine(ctx, b.work, checkout, dir)
	if err != nil {
		return err
	}
	defer quarantine.remove()
	tip, err := b.commitRest(ctx, quarantine, head)
	if err != nil {
		return refusal(err)
	}
	if dir != "." {
		if tip == packedHead {
			return nil
		}
		if err := checkout.checkBranchName(ctx, b.name); err != nil {
			return err
		}
	}
	arrival, err := quarantine.check(ctx, tip, packedHead)
	if err != nil {
		return refusal(err)
	}
	b.arrivals = append(b.arrivals, arrival)
	b.tips[dir] = tip
	return nil
}

// isSubmodule reports whether a repository that went in is a submodule in the sandbox, and is checked out there.
func (b *brancher) isSubmodule(dir string) bool {
	if b.changes.view.index[dir].mode == modeGitlink {
		return !b.work.isDeinitialized(b.work.Final, b.changes.view, dir)
	}
	if b.work.Final.files[dir+"/.git/HEAD"].exists() && b.hasChangesIn(dir) {
		b.work.Warn("%s is a repository of its own and no submodule, so the branch lacks its changes; "+
			"belay apply without --branch takes them", dir)
	}
	return false
}

func (b *brancher) hasChangesIn(dir string) bool {
	for p := range b.changes.blobs {
		if fstree.Below(p, dir) {
			return true
		}
	}
	return false
}

// commitRest returns the commit that has all of a repository's files: its head, or else a new one on top of that.
func (b *brancher) commitRest(ctx context.Context, q *quarantine, head string) (string, error) {
	committed := map[string]treeEntry{}
	var parent []string
	if head != "" {
		var err error
		committed, err = q.readTree(ctx, head+"^{commit}")
		if err != nil {
			return "", err
		}
		parent = []string{"-p", head}
	}
	entries, err := b.entriesOf(ctx, q, committed)
	if err != nil {
		return "", err
	}
	if head != "" && maps.Equal(entries, committed) {
		return head, nil
	}
	tree, err := q.writeTree(ctx, entries)
	if err != nil {
		return "", err
	}
	identity := q.checkout.identity(ctx)
	return q.with(identity...).feed(ctx, strings.NewReader(b.message), append([]string{"commit-tree", tree}, parent...)...)
}

// identity returns variables that name the user as git would, or else belay.
func (c *Checkout) identity(ctx context.Context) []string {
	var env []string
	for _, role := range []string{"AUTHOR", "COMMITTER"} {
		ident, err := c.git.output(ctx, "var", "GIT_"+role+"_IDENT")
		if err != nil {
			ident = "belay <belay@localhost>"
		}
		name, rest, _ := strings.Cut(ident, " <")
		email, _, _ := strings.Cut(rest, ">")
		env = append(env, "GIT_"+role+"_NAME="+name, "GIT_"+role+"_EMAIL="+email)
	}
	return env
}

// deliver puts checked objects in the user's repository, and then makes the branch.
func (b *brancher) deliver(ctx context.Context, a *arrival) error {
	defer a.checkout.giveBack()
	if err := a.importLFS(ctx, b.work); err != nil {
		return err
	}
	if err := a.importObjects(ctx); err != nil {
		return err
	}
	subject, _, _ := strings.Cut(b.message, "\n")
	// The empty old value makes it fail if the branch has come to exist meanwhile.
	_, err := a.checkout.git.output(ctx, "update-ref", "-m", "belay apply: "+subject, path.Join("refs/heads", b.name), a.tip, "")
	return err
}
