package gitrepo

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/belay-run/belay/internal/fstree"
)

// PackOptions says how to pack a checkout.
type PackOptions struct {
	// TempDir is a private directory for files that are gone when Pack returns.
	TempDir string
	// StateDir is a directory of the host that stays out, even if git does not ignore it.
	StateDir string
	// Warn hears of what does not go in.
	Warn func(format string, args ...any)
}

// Pack sends the working tree as git sees it, with a .git that needs nothing else. Each submodule, and any other
// repository inside, gets a .git directory of its own. Pack returns the paths of all these repositories, the
// first of which is ".".
func (c *Checkout) Pack(ctx context.Context, sink fstree.Sink, opts PackOptions) ([]string, error) {
	defer c.giveBack() // Git LFS writes even for git status
	p := &packer{Checkout: c, PackOptions: opts, sink: sink, now: time.Now().Unix(), sentDirs: map[string]bool{}}
	repositories := []string{"."}
	inner, err := p.sendWorkingTree(ctx)
	if errors.Is(err, fs.ErrPermission) {
		return nil, invalid("%w; make it readable, or have git ignore it", err)
	}
	if err != nil {
		return nil, err
	}
	if err := p.sendGitDir(ctx); err != nil {
		return nil, err
	}
	for _, dir := range inner {
		checkout, err := c.submodule(ctx, dir)
		if err != nil {
			return nil, err
		}
		if checkout == nil {
			continue
		}
		found, err := checkout.Pack(ctx, fstree.Moved(sink, dir), opts)
		if err != nil {
			return nil, err
		}
		for _, repository := range found {
			repositories = append(repositories, path.Join(dir, repository))
		}
	}
	return repositories, nil
}

// packer sends one repository.
//
// In the sandbox, git takes a file for unchanged if its size and the second of its modification time are those in
// the index. So that no edit there can have the same second, no file is dated later than two seconds before now.
// The index is dated one second before now, as git distrusts an entry that is not older than the index.
type packer struct {
	*Checkout
	PackOptions
	sink     fstree.Sink
	now      int64
	sentDirs map[string]bool
	index    []indexEntry
}

func (p *packer) timeOf(info fs.FileInfo) fstree.Time {
	return fstree.Time{Sec: max(1, min(info.ModTime().Unix(), p.now-2))}
}

// sendWorkingTree sends the files and fills in the index. It returns the directories that may hold repositories.
func (p *packer) sendWorkingTree(ctx context.Context) (inner []string, err error) {
	p.index, err = p.tracked(ctx)
	if err != nil {
		return nil, err
	}
	// A file matches the index only if it was the same before git looked at it and after it was sent.
	before := map[string]fs.FileInfo{}
	for _, e := range p.index {
		before[e.path], _ = os.Lstat(filepath.Join(p.Root, e.path)) // one that is missing matches nothing
	}
	status, err := p.status(ctx)
	if err != nil {
		return nil, err
	}
	entries := p.entriesByPath(status)
	if _, err := p.sendDir("."); err != nil {
		return nil, err
	}
	for _, name := range slices.SortedFunc(maps.Keys(entries), fstree.Compare) {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		e := entries[name]
		if e.mode == modeGitlink {
			isDir, err := p.sendDir(name)
			if err != nil {
				return nil, err
			}
			if isDir {
				inner = append(inner, name)
			}
			continue
		}
		sent, err := p.sendFile(name, e.mode)
		if err != nil {
			return nil, err
		}
		letter, changed := status.changed[name]
		e.intentToAdd = letter == 'A' && e.stage == 0
		if !changed && unchanged(before[name], sent) {
			e.seconds = uint32(p.timeOf(sent).Sec)
			e.size = uint32(sent.Size())
		}
	}
	return inner, nil
}

// entriesByPath returns all that is to be sent. What is not tracked gets an entry that is not in the index.
func (p *packer) entriesByPath(status status) map[string]*indexEntry {
	entries := map[string]*indexEntry{}
	for i, e := range p.index {
		entries[e.path] = &p.index[i]
	}
	stateDir, hasState := p.inside(p.StateDir)
	gitDir, hasGitDir := p.inside(p.commonDir) // which can have another name than .git
	var secrets []string
	for _, name := range status.untracked {
		name, isRepository := strings.CutSuffix(name, "/")
		if hasState && fstree.Within(name, stateDir) || hasGitDir && fstree.Within(name, gitDir) {
			continue
		}
		entries[name] = &indexEntry{path: name, mode: modeFile}
		if isRepository {
			entries[name].mode = modeGitlink
		} else if looksSecret(name) {
			secrets = append(secrets, name)
		}
	}
	if len(secrets) > 0 {
		p.Warn("these untracked files of %s go in, and may hold secrets: %s. To leave them out, list them in .gitignore",
			p.Root, listed(secrets))
	}
	return entries
}

// unchanged reports whether two looks at a path found the same file, as it was. Either may have found none.
func unchanged(a, b fs.FileInfo) bool {
	return a != nil && b != nil && os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime()) &&
		a.Mode() == b.Mode()
}

// sendDir sends a directory and those above it, once. It reports false if one of them is missing or is something
// else, so that nothing is read through a symbolic link.
func (p *packer) sendDir(name string) (bool, error) {
	if isDir, seen := p.sentDirs[name]; seen {
		return isDir, nil
	}
	info, err := p.lstat(name)
	if err != nil {
		return false, err
	}
	p.sentDirs[name] = info != nil && info.IsDir()
	if !p.sentDirs[name] {
		return false, nil
	}
	meta := fstree.Meta{Kind: fstree.Dir, Mode: uint32(info.Mode().Perm()), ModTime: p.timeOf(info)}
	return true, p.sink(fstree.Entry{Path: name, Meta: meta}, nil)
}

// lstat sends the directories above a path, and looks at it. It returns nil if nothing is there.
func (p *packer) lstat(name string) (fs.FileInfo, error) {
	if name != "." {
		isDir, err := p.sendDir(path.Dir(name))
		if !isDir || err != nil {
			return nil, err
		}
	}
	info, err := os.Lstat(filepath.Join(p.Root, name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return info, err
}

// sendFile sends a file or a symbolic link, and returns how it was afterwards. It returns nil if there is neither.
func (p *packer) sendFile(name string, indexMode uint32) (fs.FileInfo, error) {
	info, err := p.lstat(name)
	if info == nil || err != nil {
		return nil, err
	}
	file := filepath.Join(p.Root, name)
	e := fstree.Entry{Path: name, Meta: fstree.Meta{Mode: uint32(info.Mode().Perm()), ModTime: p.timeOf(info)}}
	if info.Mode().Type() == fs.ModeSymlink {
		e.Kind = fstree.Symlink
		e.Target, err = os.Readlink(file)
		if err != nil {
			return nil, err
		}
		return info, p.sink(e, nil)
	}
	if !info.Mode().IsRegular() {
		return nil, nil
	}
	if p.config.isOff("core.filemode") { // the file system's own modes mean nothing
		e.Mode = 0o644
		if indexMode == modeExecutable {
			e.Mode = 0o755
		}
	}
	f, err := os.OpenFile(file, os.O_RDONLY|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	e.Kind = fstree.File
	e.Size = info.Size()
	if err := p.sink(e, f); err != nil {
		return nil, err
	}
	return f.Stat()
}
