package gitrepo

import (
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

// Under sudo, belay acts for the user who owns the checkout: with their git settings, and leaving them their files.

// ownerOf returns the owner of a file if belay runs as root and the file is someone else's.
func ownerOf(info fs.FileInfo) (uid, gid int, ok bool) {
	stat, ok := info.Sys().(*syscall.Stat_t)
	if !ok || os.Geteuid() != 0 || stat.Uid == 0 {
		return 0, 0, false
	}
	return int(stat.Uid), int(stat.Gid), true
}

// homeFor returns the home directory whose git settings apply to a directory.
func homeFor(dir string) string {
	home := os.Getenv("HOME")
	info, err := os.Stat(dir)
	if err != nil {
		return home
	}
	uid, _, ok := ownerOf(info)
	if !ok || os.Getenv("SUDO_UID") != strconv.Itoa(uid) {
		return home
	}
	owner, err := user.LookupId(strconv.Itoa(uid))
	if err != nil {
		return home
	}
	return owner.HomeDir
}

// giveBack gives the repository's owner the files that belay, or git on its behalf, may have made there as root.
// The owner could otherwise not move the new branch. Nothing is lost if this fails.
func (c *Checkout) giveBack() {
	info, err := os.Stat(c.commonDir)
	if err != nil {
		return
	}
	uid, gid, ok := ownerOf(info)
	if !ok {
		return
	}
	root, err := os.OpenRoot(c.commonDir)
	if err != nil {
		return
	}
	defer root.Close()
	applied, _ := below(c.commonDir, filepath.Join(c.gitDir, appliedFile))
	for _, top := range []string{"objects/pack", "refs", "reftable", "logs", "lfs", applied} {
		_ = fs.WalkDir(root.FS(), top, func(p string, _ fs.DirEntry, _ error) error {
			info, err := root.Lstat(p)
			if err != nil {
				return nil //nolint:nilerr // there is no such file
			}
			// A file with more names than one may be shared with another repository.
			if stat := info.Sys().(*syscall.Stat_t); stat.Uid == 0 && (info.IsDir() || stat.Nlink == 1) {
				_ = root.Lchown(p, uid, gid)
			}
			return nil
		})
	}
}
