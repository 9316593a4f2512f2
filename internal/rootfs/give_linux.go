package rootfs

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/fstree"
)

// Give makes a directory a user's own. One that is mounted read-only stays as it is.
// r must be the root of a mount namespace, for only then does the kernel name paths from it.
func (r *Root) Give(gift fstree.Gift) error {
	dir, err := r.Sub(gift.Dir)
	if err != nil {
		return err
	}
	defer dir.Close()
	resolved, err := os.Readlink(dir.Path())
	if err != nil {
		return err
	}
	var st unix.Stat_t
	if err := unix.Fstat(dir.fd, &st); err != nil {
		return pathError("stat", gift.Dir, err)
	}
	meta, changed := gift.Apply(resolved, metaOf(&st))
	if !changed {
		return nil
	}
	err = unix.Fchown(dir.fd, meta.UID, meta.GID)
	if errors.Is(err, unix.EROFS) {
		return nil
	}
	if err != nil {
		return pathError("chown", gift.Dir, err)
	}
	return pathError("chmod", gift.Dir, unix.Fchmod(dir.fd, meta.Mode))
}
