package hostfs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/sparse"
)

// Extract writes untrusted entries below dir, and nowhere else. They belong to
// the caller and lose their setuid, setgid and sticky bits. FIFOs are left out.
// Directories that exist are merged into, and other files are replaced.
func Extract(dir string, entries fstree.Stream) error {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	x := extraction{root: root, entered: map[string]bool{".": true}}
	if err := entries(x.add); err != nil {
		return err
	}
	for _, e := range slices.Backward(x.created) {
		if err := x.setMeta(e); err != nil {
			return err
		}
	}
	return nil
}

type extraction struct {
	root *os.Root
	// entered has the directories that the stream itself has named. Entries go
	// nowhere else, so none is written through a link, even one inside the root.
	entered map[string]bool
	created []fstree.Entry
}

func (x *extraction) add(e fstree.Entry, content io.Reader) error {
	if !x.entered[path.Dir(e.Path)] || e.Kind == fstree.Hardlink && !x.entered[path.Dir(e.Target)] {
		return fmt.Errorf("%q is not inside a directory of the copy", e.Path)
	}
	if e.Kind == fstree.FIFO {
		return nil
	}
	info, err := x.root.Lstat(e.Path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return err
	case info.IsDir() && e.Kind == fstree.Dir:
		x.entered[e.Path] = true
		return nil
	case info.IsDir():
		return fmt.Errorf("cannot replace the directory %q with a file", path.Join(x.root.Name(), e.Path))
	default:
		if err := x.root.Remove(e.Path); err != nil {
			return err
		}
	}
	switch e.Kind {
	case fstree.Dir:
		x.entered[e.Path], x.created = true, append(x.created, e)
		return x.root.Mkdir(e.Path, 0o700)
	case fstree.Symlink:
		return x.root.Symlink(e.Target, e.Path)
	case fstree.Hardlink:
		return x.root.Link(e.Target, e.Path)
	default:
		f, err := x.root.OpenFile(e.Path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		err = sparse.Copy(f, content, e.Size)
		err = errors.Join(err, f.Close())
		if err != nil {
			// A file that was cut short must not get the time and mode of a whole one.
			return err
		}
		return x.setMeta(e)
	}
}

func (x *extraction) setMeta(e fstree.Entry) error {
	t := e.ModTime.Time()
	return errors.Join(x.root.Chtimes(e.Path, t, t), x.root.Chmod(e.Path, fs.FileMode(e.Mode).Perm()))
}
