package local

import (
	"fmt"
	"io"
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

// idSpace is the user and group IDs that exist where this process is root.
type idSpace struct{ uids, gids []user.IDMap }

var currentIDs = sync.OnceValue(func() (ids idSpace) {
	if userns.RunningInUserNS() {
		ids.uids, _ = user.CurrentProcessUIDMap() // RunningInUserNS has just read it
		ids.gids, _ = user.CurrentProcessGIDMap()
	}
	return ids
})

// whole reports whether this is the machine's own root, who has every ID.
func (s idSpace) whole() bool { return s.uids == nil }

func (s idSpace) has(owner fstree.Owner) bool {
	return s.whole() || mapped(s.uids, owner.UID) && mapped(s.gids, owner.GID)
}

func mapped(ranges []user.IDMap, id int) bool {
	return slices.ContainsFunc(ranges, func(r user.IDMap) bool { return int64(id) >= r.ID && int64(id) < r.ID+r.Count })
}

func (s idSpace) single() bool { return !s.has(fstree.Owner{UID: 1, GID: 1}) }

func (s idSpace) overlay() rootfs.Overlay {
	if s.whole() {
		return rootfs.TrustedOverlay
	}
	return rootfs.UserOverlay
}

// layersDir keeps apart what was unpacked with other IDs, and so has other owners.
func (s idSpace) layersDir() string {
	if s.whole() {
		return layersDir
	}
	return layersDir + "-" + digest.FromString(fmt.Sprint(s)).Encoded()[:12]
}

// shortage says what IDs there are, and how to get more.
func (s idSpace) shortage() string {
	switch {
	case rootless.Unmapped != nil:
		return fmt.Sprintf("this user's subordinate IDs could not be mapped (%v); install the package uidmap", rootless.Unmapped)
	case s.single():
		return "this user has no subordinate IDs; have root add some to /etc/subuid and /etc/subgid, and install the package uidmap"
	}
	return "this user has too few subordinate IDs; have root widen their ranges in /etc/subuid and /etc/subgid"
}

// withKnownOwners gives to root the entries whose owners do not exist here, and
// drops access lists that may name such. It says so through warn.
func (s idSpace) withKnownOwners(entries fstree.Stream, warn func(string)) fstree.Stream {
	if s.whole() {
		return entries
	}
	return func(sink fstree.Sink) error {
		return entries(func(e fstree.Entry, content io.Reader) error {
			attrs := len(e.Xattrs)
			if s.single() {
				e.Xattrs = slices.DeleteFunc(e.Xattrs, func(x fstree.Xattr) bool { return strings.HasPrefix(x.Name, "system.posix_acl_") })
			}
			if !s.has(e.Owner) || attrs != len(e.Xattrs) {
				// Else a program that was to run as nobody would run as root.
				e.Owner, e.Mode = fstree.Owner{}, e.Mode&^0o6000
				warn("files of other users belong to root in the sandbox, since " + s.shortage())
			}
			return sink(e, content)
		})
	}
}
