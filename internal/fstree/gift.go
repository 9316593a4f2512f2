package fstree

import (
	"path"
	"slices"
)

// Gift asks that one directory be made a user's own. What is in it keeps its owners.
type Gift struct {
	// Dir is an absolute path, which may lead through links.
	Dir string
	Owner
	// Spare lists absolute paths at and below which nothing may change hands.
	Spare []string
}

// systemDirs hold what other users and programs rely on. A project may live below them.
var systemDirs = []string{
	"/", "/home", "/media", "/opt", "/run", "/tmp", "/usr", "/usr/include", "/usr/share", "/usr/src",
	"/usr/local", "/usr/local/etc", "/usr/local/include", "/usr/local/lib", "/usr/local/share",
	"/var", "/var/cache", "/var/lib", "/var/log", "/var/spool", "/var/tmp",
}

// systemTrees are the system's, with all below them.
var systemTrees = []string{
	"/.belay", "/bin", "/boot", "/dev", "/etc", "/lib", "/lib32", "/lib64", "/libx32", "/proc", "/root", "/sbin", "/sys",
	"/usr/bin", "/usr/lib", "/usr/lib32", "/usr/lib64", "/usr/libexec", "/usr/libx32", "/usr/sbin",
	"/usr/local/bin", "/usr/local/sbin",
}

// Apply returns the metadata that the directory is to have, given the path that
// Dir leads to and the metadata that it has. It reports false if it is to stay as it is.
func (g *Gift) Apply(resolved string, meta Meta) (_ Meta, changed bool) {
	holds := func(tree string) bool { return Within(Rel(resolved), Rel(path.Clean(tree))) }
	const sticky, ownerMayAll = 0o1000, 0o700
	switch {
	case slices.Contains(systemDirs, resolved), slices.ContainsFunc(systemTrees, holds):
		return meta, false
	case slices.ContainsFunc(g.Spare, holds):
		return meta, false
	case meta.Mode&sticky != 0 && meta.Mode&0o007 == 0o007: // shared among users, as /tmp is
		return meta, false
	case meta.UID == g.UID && meta.Mode&ownerMayAll == ownerMayAll:
		return meta, false
	}
	meta.Owner = g.Owner
	meta.Mode |= ownerMayAll
	return meta, true
}
