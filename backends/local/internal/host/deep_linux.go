package host

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/rootfs"
)

// maxRedirect is the default of overlayfs's parameter redirect_max. Moving a lower
// directory whose absolute path is longer to another parent fails with EXDEV.
const maxRedirect = 256

// firstTooDeep reports whether a directory's path is too long for a redirect, and its parent's is not.
func firstTooDeep(p string) bool {
	if len(p) < maxRedirect {
		return false
	}
	return len(fstree.Abs(path.Dir(p))) <= maxRedirect
}

// deepFile lists the layer's directories for which firstTooDeep holds, each ended by a NUL.
func (u Unpacked) deepFile() string { return filepath.Join(u.Name(), "deep") }

// LiftDeep copies the directories that no redirect could name to the upper directory of the stack's overlay.
func (s Stack) LiftDeep(merged *rootfs.Root) error {
	lifted := map[string]bool{"": true}
	for _, layer := range s {
		list, err := os.ReadFile(layer.deepFile())
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		for p := range strings.SplitSeq(string(list), "\x00") {
			if lifted[p] {
				continue
			}
			lifted[p] = true
			// A higher layer may have removed it, or put something else in its place.
			err := merged.Lift(p)
			if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ENOTDIR) {
				return err
			}
		}
	}
	return nil
}
