package gitrepo

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fstree"
)

// quarantine is a scratch repository with the objects of one of a sandbox's repositories, none of which is trusted.
// It reads the others from the user's.
type quarantine struct {
	*scratch
	checkout *Checkout
	// dir is the repository's path in the sandbox's tree.
	dir string
}

var (
	looseObject = regexp.MustCompile(`^objects/[0-9a-f]{2}/([0-9a-f]{38}|[0-9a-f]{62})$`)
	packOfMany  = regexp.MustCompile(`^objects/pack/[^/]+\.pack$`)
)

func newQuarantine(ctx context.Context, w *Work, checkout *Checkout, dir string) (*quarantine, error) {
	s, err := newBorrowingScratch(w.Final.reader.tempDir, checkout)
	if err != nil {
		return nil, err
	}
	q := &quarantine{scratch: s, checkout: checkout, dir: dir}
	if err := q.fill(ctx, w); err != nil {
		s.remove()
		return nil, refusal(err)
	}
	return q, nil
}

// fill takes the sandbox's loose objects and packs, and nothing else of its .git. Each pack is indexed anew.
func (q *quarantine) fill(ctx context.Context, w *Work) error {
	gitDir, err := w.Final.gitDirOf(q.dir)
	if err != nil {
		return err
	}
	// The history that went in is taken back only if the checkout has lost some of it.
	complete, err := q.checkout.hasAllTips(ctx, w.Packed, q.dir)
	if err != nil {
		return err
	}
	source := w.Final
	if gitDir == "" {
		source = w.Packed
		gitDir = fstree.Join(q.dir, ".git")
	}
	names := map[string]file{}
	for p, f := range source.files {
		name, ok := strings.CutPrefix(p, gitDir+"/")
		if ok && (looseObject.MatchString(name) || packOfMany.MatchString(name)) && (!complete || !w.Packed.files[p].exists()) {
			names[name] = f
		}
	}
	if err := source.reader.load(slices.Collect(maps.Values(names))); err != nil {
		return err
	}
	for name, f := range names {
		switch {
		case f.blob() == nil || f.blob().mode == modeSymlink:
		case looseObject.MatchString(name):
			err = q.writeFile(name, f.blob().open())
		default:
			_, err = q.feed(ctx, f.blob().open(), "index-pack", "--stdin")
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// hasAllTips reports whether the checkout still has the head and all the refs that were packed for a repository.
func (c *Checkout) hasAllTips(ctx context.Context, packed *Tree, dir string) (bool, error) {
	refs, err := packed.gitText(dir, "packed-refs")
	if err != nil {
		return false, err
	}
	head, err := packed.headOf(dir)
	if err != nil {
		return false, err
	}
	var tips []string
	for line := range strings.Lines(refs + head) {
		id, _, _ := strings.Cut(line, " ")
		tips = append(tips, id)
	}
	found, err := c.git.feed(ctx, terminated(tips, "\n"), "cat-file", "--batch-check")
	if _, failed := errors.AsType[*gitError](err); failed { // a partial clone, which wanted to fetch one
		return false, nil
	}
	return !strings.Contains(found, "missing"), err
}

// refusal explains a failure of git on a sandbox's objects.
func refusal(err error) error {
	if failure, ok := errors.AsType[*gitError](err); ok {
		return invalid("git cannot take the sandbox's commits, so no branch was made; "+
			"belay apply without --branch takes only the files. git %s says: %s", failure.command, failure.message)
	}
	return err
}

// arrival is the objects that a branch needs and the user's repository lacks. They have passed git's checks.
type arrival struct {
	checkout *Checkout
	dir, tip string
	commits  int
	// checked is a scratch repository that has only these objects, in the file pack.
	checked *scratch
	pack    string
}

// check moves what leads to tip into a second scratch repository, as a fetch with transfer.fsckObjects would. There
// each object's ID is worked out from its content, and nothing that the tip needs may be missing.
func (q *quarantine) check(ctx context.Context, tip, packedHead string) (a *arrival, err error) {
	known, err := q.checkout.git.output(ctx, "for-each-ref", "--format=^%(objectname)", "refs/heads", "refs/remotes", "refs/tags")
	if err != nil {
		return nil, err
	}
	revisions := append([]string{tip}, strings.Fields(known)...)
	if q.checkout.Has(ctx, packedHead) {
		revisions = append(revisions, "^"+packedHead)
	}
	checked, err := newBorrowingScratch(filepath.Dir(q.scratch.dir), q.checkout)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			checked.remove()
		}
	}()
	indexed := ""
	err = ctxio.Pipe(func(w io.Writer) error {
		return q.stream(ctx, terminated(revisions, "\n"), w, "pack-objects", "--quiet", "--revs", "--stdout")
	}, func(r io.Reader) (err error) {
		indexed, err = checked.feed(ctx, r, "index-pack", "--stdin", "--fsck-objects")
		return err
	})
	if err != nil {
		return nil, err
	}
	// Its first line is "pack", a tab and the name. Any others name a .gitmodules that it could not read.
	name, ok := strings.CutPrefix(indexed, "pack\t")
	if !ok || !q.format.valid(name) {
		return nil, &gitError{command: "index-pack", message: "a .gitmodules is missing: " + indexed}
	}
	if _, err := checked.feed(ctx, terminated(revisions, "\n"), "rev-list", "--objects", "--quiet", "--stdin"); err != nil {
		return nil, err
	}
	count, err := checked.feed(ctx, terminated(revisions, "\n"), "rev-list", "--count", "--stdin")
	if err != nil {
		return nil, err
	}
	a = &arrival{checkout: q.checkout, dir: q.dir, tip: tip, checked: checked}
	a.pack = filepath.Join(checked.objectDir(), "pack", "pack-"+name)
	a.commits, err = strconv.Atoi(count)
	return a, err
}

// objects lists the IDs in the pack.
func (a *arrival) objects(ctx context.Context) ([]string, error) {
	index, err := os.Open(a.pack + ".idx")
	if err != nil {
		return nil, err
	}
	defer index.Close()
	out, err := a.checked.feed(ctx, index, "show-index")
	var ids []string
	for line := range strings.Lines(out) {
		if fields := strings.Fields(line); len(fields) > 1 { // an offset, the ID and a checksum
			ids = append(ids, fields[1])
		}
	}
	return ids, err
}

func (a *arrival) importObjects(ctx context.Context) error {
	if a.commits == 0 {
		return nil
	}
	pack, err := os.Open(a.pack + ".pack")
	if err != nil {
		return err
	}
	defer pack.Close()
	_, err = a.checkout.git.feed(ctx, pack, "index-pack", "--stdin")
	return err
}

// importLFS copies the LFS objects that the new commits point to, if the sandbox has them and the user does not.
func (a *arrival) importLFS(ctx context.Context, w *Work) error {
	gitDir, err := w.Final.gitDirOf(a.dir)
	if gitDir == "" || err != nil {
		return err
	}
	objects, err := a.objects(ctx)
	if err != nil {
		return err
	}
	ids, err := lfsObjects(ctx, a.checked.git, objects)
	if err != nil {
		return err
	}
	files := map[string]file{}
	for _, id := range ids {
		f := w.Final.files[gitDir+"/lfs/"+lfsPath(id)]
		if _, err := os.Stat(filepath.Join(a.checkout.lfsDir(), lfsPath(id))); err != nil && f.exists() {
			files[id] = f
		}
	}
	if err := w.Final.reader.load(slices.Collect(maps.Values(files))); err != nil {
		return err
	}
	for id, f := range files {
		if f.blob() == nil || hex.EncodeToString(f.blob().sum[:]) != id {
			return invalid("the sandbox's LFS object %s does not have that content, so no branch was made; "+
				"belay apply without --branch takes only the files", id)
		}
		if err := writeWhole(filepath.Join(a.checkout.lfsDir(), lfsPath(id)), f.blob().open()); err != nil {
			return fmt.Errorf("store an LFS object: %w", err)
		}
	}
	return nil
}

// writeWhole writes a file in a git directory, so that it is never seen in part.
func writeWhole(name string, content io.Reader) error {
	if err := os.MkdirAll(filepath.Dir(name), 0o777); err != nil {
		return err
	}
	f, err := os.OpenFile(name+"."+rand.Text(), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = io.Copy(f, content)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	return os.Rename(f.Name(), name)
}
