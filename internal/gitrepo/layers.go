package gitrepo

import (
	"fmt"
	"io"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/belay-run/belay/internal/fstree"
)

// Layer is a stored archive of a sandbox's files.
type Layer struct {
	// ID is the same for layers with the same content, which are then read only once.
	ID      string
	Entries fstree.Stream
}

// maxGitFileBytes bounds an index, a list of refs or an ignore file, each of which is read into memory.
const maxGitFileBytes = 256 << 20

// Reader reads one directory of a sandbox from its snapshots, without starting the sandbox.
// It keeps the content of only those files that are asked for.
type Reader struct {
	dir, tempDir string
	spool        *spool
	layers       map[string]*scannedLayer
}

// NewReader returns a reader of the directory at an absolute path. It keeps its own files in tempDir.
func NewReader(dir, tempDir string) (*Reader, error) {
	spool, err := newSpool(tempDir)
	if err != nil {
		return nil, err
	}
	return &Reader{dir: fstree.Rel(dir), tempDir: tempDir, spool: spool, layers: map[string]*scannedLayer{}}, nil
}

// Close frees the content that was kept.
func (r *Reader) Close() error { return r.spool.file.Close() }

type scannedLayer struct {
	Layer
	// entries has those in the reader's directory, and on the way to it.
	entries []fstree.Entry
	// blobs has the files that have been loaded, by their paths in the layer.
	blobs map[string]*blob
}

// file is a regular file or a symbolic link. Two that are == have the same content. The zero value is no file.
type file struct {
	layer *scannedLayer
	// source is the path in the layer that has the content. For a hard link it can be outside the directory.
	source string
}

func (f file) exists() bool { return f.layer != nil }

// blob returns the content of a file that has been loaded.
func (f file) blob() *blob {
	if !f.exists() {
		return nil
	}
	return f.layer.blobs[f.source]
}

// Tree is the files of the reader's directory at one time.
type Tree struct {
	reader *Reader
	// files is keyed by path from the directory. It is nil if there is no such directory.
	files map[string]file
}

// Tree adds up layers, which are given oldest first.
func (r *Reader) Tree(layers []Layer) (*Tree, error) {
	root := &node{children: map[string]*node{}}
	for _, layer := range layers {
		scanned, err := r.scan(layer)
		if err != nil {
			return nil, err
		}
		root.apply(scanned)
	}
	t := &Tree{reader: r}
	if top := root.find(r.dir); top != nil && top.children != nil {
		t.files = map[string]file{}
		top.list(".", t.files)
	}
	return t, nil
}

func (r *Reader) scan(layer Layer) (*scannedLayer, error) {
	if scanned := r.layers[layer.ID]; scanned != nil {
		return scanned, nil
	}
	scanned := &scannedLayer{Layer: layer, blobs: map[string]*blob{}}
	err := layer.Entries(func(e fstree.Entry, content io.Reader) (err error) {
		if !fstree.Within(e.Path, r.dir) && !fstree.Below(r.dir, e.Path) {
			return nil
		}
		e.Xattrs = nil
		scanned.entries = append(scanned.entries, e)
		if e.Kind == fstree.Symlink {
			scanned.blobs[e.Path] = linkBlob(e.Target)
		}
		if e.Kind == fstree.File && e.Size <= maxGitFileBytes && alwaysNeeded(e.Path) {
			scanned.blobs[e.Path], err = r.spool.copy(fileMode(e.Mode), content)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	r.layers[layer.ID] = scanned
	return scanned, nil
}

// alwaysNeeded picks the files that say what git tracks and ignores. Keeping them saves reading a layer again.
func alwaysNeeded(p string) bool {
	if name := path.Base(p); name == ".gitignore" || name == ".git" {
		return true
	}
	_, inside, ok := strings.Cut("/"+p, "/.git/")
	return ok && (slices.Contains([]string{"HEAD", "index", "config", "packed-refs", "info/exclude"}, inside) ||
		strings.HasPrefix(inside, "refs/heads/"))
}

// load gets the content of files, reading each layer at most once.
func (r *Reader) load(files []file) error {
	wanted := map[*scannedLayer]map[string]bool{}
	for _, f := range files {
		if !f.exists() || f.blob() != nil {
			continue
		}
		if wanted[f.layer] == nil {
			wanted[f.layer] = map[string]bool{}
		}
		wanted[f.layer][f.source] = true
	}
	for layer, paths := range wanted {
		err := layer.Entries(func(e fstree.Entry, content io.Reader) (err error) {
			if !paths[e.Path] {
				return nil
			}
			if e.Kind == fstree.Symlink {
				layer.blobs[e.Path] = linkBlob(e.Target)
			}
			if e.Kind == fstree.FIFO { // which git does not see, by any of its names
				delete(paths, e.Path)
			}
			if e.Kind == fstree.File {
				layer.blobs[e.Path], err = r.spool.copy(fileMode(e.Mode), content)
			}
			return err
		})
		if err != nil {
			return err
		}
		for p := range paths {
			if layer.blobs[p] == nil {
				return fmt.Errorf("a snapshot has a hard link to %q, which is not a file in it", p)
			}
		}
	}
	return nil
}

// text returns the content of a regular file. It is empty if there is none.
func (t *Tree) text(p string) (string, error) {
	f := t.files[p]
	if err := t.reader.load([]file{f}); err != nil {
		return "", err
	}
	b := f.blob()
	if b == nil || b.mode == modeSymlink {
		return "", nil
	}
	if b.content.Size() > maxGitFileBytes {
		return "", invalid("%s in the sandbox is over the limit of %d MiB", p, maxGitFileBytes>>20)
	}
	data, err := io.ReadAll(b.open())
	return string(data), err
}

// node is a directory if it has children, and otherwise a file.
type node struct {
	file     file
	children map[string]*node
}

func (n *node) apply(layer *scannedLayer) {
	own := map[string]bool{} // an opaque marker does not hide what its own layer brought
	for _, e := range layer.entries {
		own[e.Path] = true
		if e.Opaque {
			maps.DeleteFunc(n.dir(e.Path).children, func(name string, _ *node) bool { return !own[fstree.Join(e.Path, name)] })
			continue
		}
		if e.Kind == fstree.Dir {
			n.dir(e.Path)
			continue
		}
		siblings := n.dir(path.Dir(e.Path)).children
		switch name := path.Base(e.Path); e.Kind {
		case fstree.File, fstree.Symlink:
			siblings[name] = &node{file: file{layer: layer, source: e.Path}}
		case fstree.Hardlink:
			siblings[name] = &node{file: file{layer: layer, source: e.Target}}
		default: // a deletion, or a FIFO, which git does not see
			delete(siblings, name)
		}
	}
}

// dir returns the directory at p, making it one if it is not.
func (n *node) dir(p string) *node {
	if p == "." {
		return n
	}
	siblings := n.dir(path.Dir(p)).children
	name := path.Base(p)
	if siblings[name] == nil || siblings[name].children == nil {
		siblings[name] = &node{children: map[string]*node{}}
	}
	return siblings[name]
}

func (n *node) find(p string) *node {
	if p == "." {
		return n
	}
	parent := n.find(path.Dir(p))
	if parent == nil {
		return nil
	}
	return parent.children[path.Base(p)]
}

func (n *node) list(dir string, into map[string]file) {
	for name, child := range n.children {
		if child.children == nil {
			into[fstree.Join(dir, name)] = child.file
		} else {
			child.list(fstree.Join(dir, name), into)
		}
	}
}
