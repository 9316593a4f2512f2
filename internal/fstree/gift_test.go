package fstree_test

import (
	"testing"

	"github.com/belay-run/belay/internal/fstree"
)

func TestGift(t *testing.T) {
	user := fstree.Owner{UID: 1000, GID: 1000}
	gift := fstree.Gift{Owner: user, Spare: []string{"/shared/"}}
	roots := fstree.Meta{Kind: fstree.Dir, Mode: 0o555}
	for _, dir := range []string{"/workspace", "/app", "/srv", "/usr/src/app", "/opt/app", "/var/www", "/tmp/x", "/library", "/shared2"} {
		if got, changed := gift.Apply(dir, roots); !changed || got.Owner != user || got.Mode != 0o755 {
			t.Errorf("%s is not given away: %+v", dir, got)
		}
	}
	for _, dir := range []string{"/", "/usr", "/usr/local", "/usr/local/bin", "/etc", "/etc/sudoers.d", "/root", "/home", "/shared", "/shared/a"} {
		if _, changed := gift.Apply(dir, roots); changed {
			t.Errorf("%s is given away", dir)
		}
	}
	for name, meta := range map[string]fstree.Meta{
		"a directory that all users share": {Mode: 0o1777},
		"one that is the user's already":   {Mode: 0o750, Owner: fstree.Owner{UID: 1000, GID: 50}},
	} {
		if _, changed := gift.Apply("/work", meta); changed {
			t.Errorf("%s is changed", name)
		}
	}
}
