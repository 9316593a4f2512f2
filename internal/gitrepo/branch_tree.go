package gitrepo

import (
	"bufio"
	"context"
	"errors"
	"io"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/belay-run/belay/internal/fstree"
)

// entriesOf returns what "git add --all" would have staged in a repository of the sandbox, whose head has committed.
func (b *brancher) entriesOf(ctx context.Context, q *quarantine, committed map[string]treeEntry) (map[string]treeEntry, error) {
	w, view := b.work, b.changes.view
	paths := map[string]bool{}
	for p := range committed {
		paths[fstree.Join(q.dir, p)] = true
	}
	for p := range w.Packed.files {
		paths[p] = true
	}
	for p := range b.changes.blobs {
		paths[p] = true
	}
	for p := range view.index {
		paths[p] = true
	}

	gitDir, err := w.Final.gitDirOf(q.dir)
	if err != nil {
		return nil, err
	}
	hasIndex := gitDir != "" && w.Final.files[gitDir+"/index"].exists()
	entries := map[string]treeEntry{}
	var unhashed []string
	for p := range paths {
		if !fstree.Below(p, q.dir) || inGitDir(p) || view.repositoryOf(path.Dir(p)) != q.dir || gitlinkAbove(p, view.index) != q.gitlink() {
			continue
		}
		name := fstree.Rebase(p, q.dir, ".")
		inHead, isCommitted := committed[name]
		staged, isTracked := view.index[p]
		now, changed := b.changes.blobs[p]
		packed := b.packedIndex[p]
		switch {
		case staged.mode == modeGitlink:
			entries[name] = b.gitlinkEntry(p, staged)
		case changed && now == nil:
		case hasIndex && !isTracked && view.matches(p, false) && !view.isSparse(p):
			// It was taken out of the index, and is ignored now.
		case changed:
			unhashed = append(unhashed, p)
		case !w.Final.files[p].exists() && view.isSparse(p):
			if isTracked && staged.mode != modeDir {
				entries[name] = treeEntry{mode: staged.mode, id: staged.id}
			} else if isCommitted {
				entries[name] = inHead
			}
		case !w.Packed.files[p].exists() && packed.skipWorktree && w.Final.files[p].exists():
			// A wider sparse checkout has brought it in.
			entries[name] = treeEntry{mode: packed.mode, id: packed.id}
		case !w.Packed.files[p].exists():
			// It came with the sandbox, and stays only if a step has committed it.
			if isCommitted && (w.Final.files[p].exists() || inHead.mode == modeGitlink && !hasIndex) {
				entries[name] = inHead
			}
		case packed.seconds != 0:
			entries[name] = treeEntry{mode: packed.mode, id: packed.id}
		default:
			unhashed = append(unhashed, p)
		}
	}
	return entries, b.addFiles(ctx, q, entries, committed, unhashed)
}

// gitlink returns the path of the quarantine's repository if it is a submodule, or else nothing.
func (q *quarantine) gitlink() string {
	if q.dir == "." {
		return ""
	}
	return q.dir
}

func (b *brancher) gitlinkEntry(p string, staged indexEntry) treeEntry {
	if tip := b.tips[p]; tip != "" {
		return treeEntry{mode: modeGitlink, id: tip}
	}
	head, _ := b.work.Final.headOf(p) // without one, the index says it
	if head == "" {
		head = staged.id
	}
	if !slices.Contains(b.work.Repositories, p) && head != b.packedIndex[p].id {
		b.work.Warn("the branch names commit %.12s of the submodule %s, which is not checked out here; "+
			"it has to come from the submodule's remote", head, p)
	}
	return treeEntry{mode: modeGitlink, id: head}
}

// addFiles stores files of the sandbox as the user's git would, through its filters, and adds them to entries.
func (b *brancher) addFiles(ctx context.Context, q *quarantine, entries, committed map[string]treeEntry, paths []string) error {
	var files []file
	for _, p := range paths {
		files = append(files, b.work.Packed.files[p])
	}
	if err := b.work.Packed.reader.load(files); err != nil {
		return err
	}
	blobs := map[string]*blob{}
	for _, p := range paths {
		blobs[fstree.Rebase(p, q.dir, ".")] = b.work.version(b.changes, p)
	}
	// The attributes are the checkout's own, so the sandbox cannot choose a filter.
	filtered, err := q.checkout.attributes(ctx, slices.Collect(maps.Keys(blobs)), "filter", "ident", "working-tree-encoding")
	if err != nil {
		return err
	}
	for name, file := range blobs {
		id, err := q.format.blobID(file.open())
		if err != nil {
			return err
		}
		if id != committed[name].id {
			id, err = q.convert(ctx, name, file, len(filtered[name]) > 0)
			if err != nil {
				return err
			}
		}
		if id != "" {
			entries[name] = treeEntry{mode: file.mode, id: id}
			delete(blobs, name)
		}
	}
	plain, err := q.storeBlobs(ctx, blobs)
	maps.Copy(entries, plain)
	return err
}

// convert stores a file through the user's filters and settings for line endings, and returns its ID.
// It returns nothing for a file that is to be stored as it is.
func (q *quarantine) convert(ctx context.Context, name string, file *blob, filtered bool) (string, error) {
	if file.mode == modeSymlink {
		return "", nil
	}
	if !filtered {
		hasCR, err := holdsByte(file.open(), '\r')
		if !hasCR || err != nil {
			return "", err
		}
		// Where git only guesses that a file is text, it leaves one alone that has been committed with CRLF.
		endings, err := q.checkout.git.output(ctx, "ls-files", "--eol", "--", name)
		if err != nil || strings.HasPrefix(endings, "i/crlf") || strings.HasPrefix(endings, "i/mixed") {
			return "", err
		}
	}
	return q.checkout.git.with("GIT_OBJECT_DIRECTORY="+q.objectDir()).
		feed(ctx, file.open(), "-c", "core.safecrlf=false", "hash-object", "-w", "--stdin", "--path="+name)
}

func holdsByte(r io.Reader, c byte) (bool, error) {
	for buffered := bufio.NewReader(r); ; {
		_, err := buffered.ReadSlice(c)
		if errors.Is(err, io.EOF) {
			return false, nil
		}
		if !errors.Is(err, bufio.ErrBufferFull) {
			return err == nil, err
		}
	}
}
