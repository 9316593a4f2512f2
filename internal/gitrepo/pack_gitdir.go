package gitrepo

import (
	"context"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/belay-run/belay/internal/fstree"
)

// gitDirPlan is the .git that a sandbox gets. It is made anew, so that it holds nothing but what is put in it here.
type gitDirPlan struct {
	// texts has the content of small files, and copies the paths on the host of large ones, both by path in .git.
	texts, copies map[string]string
	// tips lists the objects that go in, with all that they lead to.
	tips []string
}

func (p *packer) sendGitDir(ctx context.Context) error {
	objects, err := os.MkdirTemp(p.TempDir, "objects-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(objects)
	plan := &gitDirPlan{texts: map[string]string{}, copies: map[string]string{}}
	if err := p.planRefs(ctx, plan); err != nil {
		return err
	}
	if err := p.planState(plan); err != nil {
		return err
	}
	if err := p.planSettings(ctx, plan); err != nil {
		return err
	}
	if err := p.planObjects(ctx, plan, objects); err != nil {
		return err
	}
	return p.sendPlan(plan)
}

// planRefs adds HEAD, and the branches, tags and remote-tracking branches. The stash and the reflogs stay out, as
// they can hold ignored files and addresses with credentials.
func (p *packer) planRefs(ctx context.Context, plan *gitDirPlan) error {
	head, err := p.Head(ctx)
	if err != nil {
		return err
	}
	if head != "" {
		plan.tips = append(plan.tips, head)
	}
	branch, err := p.git.optional(ctx, "symbolic-ref", "--quiet", "HEAD")
	if err != nil {
		return err
	}
	plan.texts["HEAD"] = head + "\n"
	if branch != "" {
		plan.texts["HEAD"] = "ref: " + branch + "\n"
	}
	out, err := p.git.output(ctx, "for-each-ref", "--format=%(objectname) %(refname) %(symref)",
		"refs/heads", "refs/remotes", "refs/tags")
	if err != nil {
		return err
	}
	var packed strings.Builder
	for line := range strings.Lines(out) {
		id, rest, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " ")
		name, target, _ := strings.Cut(rest, " ")
		if target != "" {
			plan.texts[name] = "ref: " + target + "\n"
			continue
		}
		fmt.Fprintln(&packed, id, name)
		plan.tips = append(plan.tips, id)
	}
	plan.texts["packed-refs"] = packed.String()
	return nil
}

// planState adds the index, the bounds of a shallow or sparse clone, and a merge that is under way.
func (p *packer) planState(plan *gitDirPlan) error {
	index, err := encodeIndex(p.index, p.format)
	if err != nil {
		return err
	}
	plan.texts["index"] = string(index)
	for _, e := range p.index {
		if e.mode != modeGitlink && !p.mayLack(e) {
			plan.tips = append(plan.tips, e.id)
		}
	}
	sources := map[string]string{
		"shallow": p.commonDir, "info/sparse-checkout": p.gitDir, "MERGE_MSG": p.gitDir, "MERGE_MODE": p.gitDir,
		"MERGE_HEAD": p.gitDir, "CHERRY_PICK_HEAD": p.gitDir, "REVERT_HEAD": p.gitDir,
	}
	for _, name := range slices.Sorted(maps.Keys(sources)) {
		text, err := readOptional(filepath.Join(sources[name], name))
		if err != nil {
			return err
		}
		if text == "" {
			continue
		}
		if name == "MERGE_MSG" { // after a pull it names the remote's address
			text = withoutCredentialsIn(text)
		}
		plan.texts[name] = text
		if name == "shallow" || strings.HasSuffix(name, "_HEAD") {
			plan.tips = append(plan.tips, strings.Fields(text)...)
		}
	}
	for _, name := range []string{"rebase-merge", "rebase-apply"} {
		if _, err := os.Stat(filepath.Join(p.gitDir, name)); err == nil {
			p.Warn("%s is in the middle of a rebase; the sandbox gets the files as they are, and cannot go on with it", p.Root)
		}
	}
	return nil
}

// mayLack reports whether a file's blob may never have been fetched, as in a partial clone that is also sparse.
func (p *packer) mayLack(e indexEntry) bool { return e.skipWorktree && p.config.isPartial() }

// planSettings adds the configuration, and the user's own ignore rules and attributes.
func (p *packer) planSettings(ctx context.Context, plan *gitDirPlan) error {
	// A restore gives files other inodes and change times, and may drop parts of a second. A repack in the
	// background would put the whole history in a step's snapshot.
	settings := newConfig(p.format).set("core.bare", "false").set("core.filemode", "true").
		set("core.checkstat", "minimal").set("core.trustctime", "false").
		set("gc.auto", "0").set("maintenance.auto", "false")
	filters, err := p.planFilters(ctx, plan)
	if err != nil {
		return err
	}
	plan.texts["config"] = slices.Concat(settings, p.config.carried(), filters).text()

	plan.texts["info/exclude"], err = p.ownRules(ctx, "info/exclude", "core.excludesfile", "ignore")
	if err != nil {
		return err
	}
	plan.texts["info/attributes"], err = p.ownRules(ctx, "info/attributes", "core.attributesfile", "attributes")
	return err
}

// planObjects packs the history in the directory objects. The user's repository is only read.
func (p *packer) planObjects(ctx context.Context, plan *gitDirPlan, objects string) error {
	if len(plan.tips) == 0 {
		return nil
	}
	packs := filepath.Join(objects, "pack")
	if err := borrowObjects(objects, p.Checkout); err != nil {
		return err
	}
	args := []string{"pack-objects", "--quiet", "--revs", "--delta-base-offset"}
	if p.config.isPartial() {
		args = append(args, "--missing=allow-any")
	}
	names, err := p.git.with("GIT_OBJECT_DIRECTORY="+objects).
		feed(ctx, terminated(plan.tips, "\n"), append(args, filepath.Join(packs, "pack"))...)
	if err != nil {
		return fmt.Errorf("pack the history of %s: %w", p.Root, err)
	}
	for name := range strings.FieldsSeq(names) {
		name = "pack-" + name
		plan.copies["objects/pack/"+name+".pack"] = filepath.Join(packs, name+".pack")
		plan.copies["objects/pack/"+name+".idx"] = filepath.Join(packs, name+".idx")
		if p.config.isPartial() {
			plan.texts["objects/pack/"+name+".promisor"] = ""
		}
	}
	return nil
}

// borrowObjects makes dir an object directory through which a checkout's objects can be read.
func borrowObjects(dir string, from *Checkout) error {
	for _, name := range []string{"info", "pack"} {
		if err := os.MkdirAll(filepath.Join(dir, name), 0o700); err != nil {
			return err
		}
	}
	quoted := `"` + configEscaper.Replace(filepath.Join(from.commonDir, "objects")) + "\"\n"
	return os.WriteFile(filepath.Join(dir, "info", "alternates"), []byte(quoted), 0o600)
}

func (p *packer) sendPlan(plan *gitDirPlan) error {
	dirs := map[string]bool{".": true}
	for _, dir := range []string{"hooks", "objects", "objects/info", "objects/pack", "refs", "refs/heads", "refs/tags"} {
		dirs[dir] = true
	}
	names := slices.AppendSeq(slices.Collect(maps.Keys(plan.texts)), maps.Keys(plan.copies))
	for _, name := range names {
		for dir := path.Dir(name); !dirs[dir]; dir = path.Dir(dir) {
			dirs[dir] = true
		}
	}
	names = slices.AppendSeq(names, maps.Keys(dirs))
	slices.SortFunc(names, fstree.Compare)
	for _, name := range names {
		var err error
		if text, ok := plan.texts[name]; ok {
			err = p.sendGitFile(name, fstree.Meta{Kind: fstree.File, Mode: 0o644, Size: int64(len(text))}, strings.NewReader(text))
		} else if dirs[name] {
			err = p.sendGitFile(name, fstree.Meta{Kind: fstree.Dir, Mode: 0o755}, nil)
		} else {
			err = p.sendCopy(name, plan.copies[name])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *packer) sendCopy(name, source string) error {
	f, err := os.Open(source)
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	return p.sendGitFile(name, fstree.Meta{Kind: fstree.File, Mode: 0o644, Size: info.Size()}, f)
}

func (p *packer) sendGitFile(name string, meta fstree.Meta, content io.Reader) error {
	meta.ModTime = fstree.Time{Sec: p.now - 1}
	return p.sink(fstree.Entry{Path: path.Join(".git", name), Meta: meta}, content)
}
