package host

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"sync"

	"github.com/moby/sys/user"
	"github.com/moby/sys/userns"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/backends/local/internal/rootless"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/rootfs"
)

// IDSpace is the user and group IDs that exist where this process is root.
type IDSpace struct{ uids, gids []user.IDMap }

// IDs returns this process's.
var IDs = sync.OnceValue(func() (ids IDSpace) {
	if userns.RunningInUserNS() {
		ids.uids, _ = user.CurrentProcessUIDMap() // RunningInUserNS has just read it
		ids.gids, _ = user.CurrentProcessGIDMap()
	}
	return ids
})

// Whole reports whether this is the machine's own root, who has every ID.
func (s IDSpace) Whole() bool { return s.uids == nil }

// Has reports whether a user and a group both exist.
func (s IDSpace) Has(owner fstree.Owner) bool {
	return s.Whole() || mapped(s.uids, owner.UID) && mapped(s.gids, owner.GID)
}

func mapped(ranges []user.IDMap, id int) bool {
	return slices.ContainsFunc(ranges, func(r user.IDMap) bool { return int64(id) >= r.ID && int64(id) < r.ID+r.Count })
}

// lastGroup returns the highest group ID that exists, as far as a sysctl can hold it.
func (s IDSpace) lastGroup() int64 {
	if s.Whole() {
		return math.MaxInt32
	}
	var last int64
	for _, r := range s.gids {
		last = max(last, r.ID+r.Count-1)
	}
	return min(last, math.MaxInt32)
}

// Single reports whether there is nobody but root.
func (s IDSpace) Single() bool { return !s.Has(fstree.Owner{UID: 1, GID: 1}) }

// Overlay returns the attributes that overlays use here.
func (s IDSpace) Overlay() rootfs.Overlay {
	if s.Whole() {
		return rootfs.TrustedOverlay
	}
	return rootfs.UserOverlay
}

// layersDir keeps apart what was unpacked with other IDs, and so has other owners.
func (s IDSpace) layersDir() string {
	if s.Whole() {
		return LayersDir
	}
	return LayersDir + "-" + digest.FromString(fmt.Sprint(s)).Encoded()[:12]
}

// Shortage says what IDs there are, and how to get more.
func (s IDSpace) Shortage() string {
	switch {
	case rootless.Unmapped != nil:
		return fmt.Sprintf("this user's subordinate IDs could not be mapped (%v); install the package uidmap", rootless.Unmapped)
	case s.Single():
		return "this user has no subordinate IDs; have root add some to /etc/subuid and /etc/subgid, and install the package uidmap"
	}
	return "this user has too few subordinate IDs; have root widen their ranges in /etc/subuid and /etc/subgid"
}

// Fit makes an account into one that exists here. It says so through warn, if that changes much.
func (s IDSpace) Fit(account *user.ExecUser, name string, warn func(string)) {
	account.Sgids = slices.DeleteFunc(account.Sgids, func(gid int) bool { return s.Single() || !s.Has(fstree.Owner{GID: gid}) })
	if !s.Has(fstree.Owner{UID: account.Uid, GID: account.Gid}) {
		warn(fmt.Sprintf("commands run as root in the sandbox and not as %s, since %s", cmp.Or(name, "root's group"), s.Shortage()))
		account.Uid, account.Gid = 0, 0
	}
}

// WithKnownOwners gives to root the entries whose owners do not exist here, and
// drops access lists that may name such. It says so through warn.
func (s IDSpace) WithKnownOwners(entries fstree.Stream, warn func(string)) fstree.Stream {
	if s.Whole() {
		return entries
	}
	return func(sink fstree.Sink) error {
		return entries(func(e fstree.Entry, content io.Reader) error {
			attrs := len(e.Xattrs)
			if s.Single() {
				e.Xattrs = slices.DeleteFunc(e.Xattrs, func(x fstree.Xattr) bool { return strings.HasPrefix(x.Name, "system.posix_acl_") })
			}
			if !s.Has(e.Owner) || attrs != len(e.Xattrs) {
				// Else a program that was to run as nobody would run as root.
				e.Owner, e.Mode = fstree.Owner{}, e.Mode&^0o6000
				warn("files of other users belong to root in the sandbox, since " + s.Shortage())
			}
			return sink(e, content)
		})
	}
}
