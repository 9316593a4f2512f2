package dockerbox

import (
	"bufio"
	"context"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fstree"
)

// outline is what a merged layer has, by absolute path.
type outline struct {
	paths map[string]bool
	// dirs lists the directories that add to the image's, if it has them. Parents come first.
	dirs []string
}

func (o *outline) add(p string, e *fstree.Entry) {
	if o.paths == nil {
		o.paths = map[string]bool{}
	}
	o.paths[p] = true
	if e.Kind == fstree.Dir && !e.Opaque && e.Path != "." {
		o.dirs = append(o.dirs, p)
	}
}

// listScript prints each argument that is a directory with a slash after it, and
// then its children without. A NUL ends each.
const listScript = `
for d; do
	[ -d "$d" ] && [ ! -L "$d" ] || continue
	printf '%s/\0' "$d"
	for f in "$d"/* "$d"/.[!.]* "$d"/..?*; do
		if [ -e "$f" ] || [ -L "$f" ]; then printf '%s\0' "$f"; fi
	done
done`

// removeSupplanted removes the directories of the image in which a layer leaves
// nothing of the image, so that unpacking it makes them anew. The live sandbox may
// have done the same, and overlayfs renames only a directory that is not the image's.
func (a *archiveAPI) removeSupplanted(ctx context.Context, layer *outline) error {
	if a.m.shell == "" {
		return nil
	}
	exists, keeps := map[string]bool{}, map[string]bool{}
	note := func(p string) {
		dir, isDir := strings.CutSuffix(p, "/")
		switch {
		case isDir && layer.paths[dir]:
			exists[dir] = true
		case !layer.paths[p] && layer.paths[path.Dir(p)]:
			keeps[path.Dir(p)] = true
		}
	}
	for _, batch := range batches(layer.dirs) {
		if err := a.list(ctx, batch, note); err != nil {
			return err
		}
	}

	var supplanted []string
	for _, dir := range slices.Backward(layer.dirs) {
		if keeps[dir] {
			keeps[path.Dir(dir)] = true
		} else if exists[dir] {
			supplanted = append(supplanted, dir)
		}
	}
	for _, batch := range batches(supplanted) {
		// A mount point cannot go, and need not.
		const script = `rm -rf -- "$@" 2>/dev/null; exit 0`
		if _, err := a.script(ctx, "restore directories", script, batch, nil, io.Discard); err != nil {
			return err
		}
	}
	return nil
}

// list passes on what listScript prints for dirs.
func (a *archiveAPI) list(ctx context.Context, dirs []string, note func(string)) error {
	write := func(w io.Writer) error {
		_, err := a.script(ctx, "list directories", listScript, dirs, nil, w)
		return err
	}
	read := func(r io.Reader) error {
		names := bufio.NewReaderSize(r, 64<<10)
		for {
			name, err := names.ReadSlice(0)
			if err == io.EOF {
				return nil
			}
			if err != nil {
				return err
			}
			note(string(name[:len(name)-1]))
		}
	}
	return ctxio.Pipe(write, read)
}
