package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime/debug"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/container"
)

const (
	edit = "echo '// one more line' >> fmt/print.go"
	// checksum stands for all the files below the current directory.
	checksum = "find . -type f -print0 | LC_ALL=C sort -z | xargs -0 cat | md5sum"
)

func nothing() {}

// onBoth makes a contender of each of belay's backends.
func onBoth(l *lab, prepare func(*site) func(*meter), peers ...contender) []contender {
	return append([]contender{{onLocal, prepare(l.site(onLocal))}, {onDocker, prepare(l.site(onDocker))}}, peers...)
}

func verify(got, want string) {
	if got != want {
		check(fmt.Errorf("the result is %s, not %s", got, want))
	}
}

var rows = []row{
	{"Create, to the first command", 15, func(l *lab) []contender {
		image := l.peerImage()
		return onBoth(l, func(s *site) func(*meter) {
			return func(m *meter) {
				var b box
				m.ours(func() { b = s.create(); b.run(io.Discard, "true") })
				b.destroy()
			}
		}, contender{"Docker", func(m *meter) {
			var p peer
			m.time(func() { p = l.startPeer(image); p.run(io.Discard, "true") })
			p.destroy()
		}})
	}},

	{"Exec `true`", 101, func(l *lab) []contender { return execRow(l, "true") }},

	{"Stream 256 MiB from a command", 7, func(l *lab) []contender {
		return execRow(l, "dd", "if=/dev/zero", "bs=1M", "count=256", "status=none")
	}},

	{"First snapshot of the tree", 5, func(l *lab) []contender {
		image := l.peerImage()
		l.host(nil, "mkdir tree; tar -xf tree.tar -C tree")
		fresh := func(name string) contender {
			return contender{name, func(m *meter) {
				b := l.site(name).create().withTree()
				unix.Sync()
				b.timeSnapshot(m)
				b.destroy()
			}}
		}
		return []contender{
			fresh(onLocal), fresh(onDocker),
			{"`docker commit`", func(m *meter) {
				p := l.startPeer(image).withTree()
				unix.Sync()
				p.timeCommit(m, nothing)
				p.destroy()
			}},
			{"restic", func(m *meter) {
				l.host(nil, "rm -rf repo; restic -q init; sync")
				m.growing(filepath.Join(l.dir, "repo"), func() { l.host(m, "restic -q backup tree") })
			}},
			{"`tar`, `gzip`", func(m *meter) {
				l.host(nil, "rm -rf out; mkdir out")
				m.growing(filepath.Join(l.dir, "out"), func() { l.host(m, "tar -c tree | gzip > out/tree.tgz; sync out/tree.tgz") })
			}},
		}
	}},

	{"Snapshot after a one-line edit in the tree", 9, func(l *lab) []contender {
		p := l.startPeer(l.peerImage()).withTree()
		l.host(nil, "mkdir tree; tar -xf tree.tar -C tree; restic -q init; restic -q backup tree")
		return onBoth(l, func(s *site) func(*meter) {
			b := s.create().withTree()
			b.snapshot()
			return func(m *meter) { b.sh(edit); unix.Sync(); b.timeSnapshot(m) }
		}, contender{"`docker commit`", func(m *meter) {
			p.sh(edit)
			p.timeCommit(m, nothing)
		}}, contender{"restic", func(m *meter) {
			l.host(nil, "cd tree; sync; "+edit)
			m.growing(filepath.Join(l.dir, "repo"), func() { l.host(m, "restic -q backup tree") })
		}})
	}},

	{"A whole step: the edit, its snapshot and the journal", 9, func(l *lab) []contender {
		p := l.startPeer(l.peerImage()).withTree()
		l.host(nil, "mkdir tree; tar -xf tree.tar -C tree")
		session := l.site(onLocal).sessionWithTree()
		return []contender{{onLocal, func(m *meter) {
			unix.Sync()
			m.ours(func() { verify(string(must(session.Exec(l.ctx, edit, 0)).Status), "succeeded") })
		}}, {"`docker exec` and `commit`", func(m *meter) { p.timeCommit(m, func() { p.sh(edit) }) }}}
	}},

	{"Snapshot of a lab after a small write", 9, labRow},

	{"Cold restore of the tree", 5, func(l *lab) []contender {
		want := l.host(nil, "mkdir tree; tar -xf tree.tar -C tree; restic -q init; restic -q backup tree; tar -czf tree.tgz tree; cd tree; "+checksum)
		onHost := func(name, script string) contender {
			return contender{name, func(m *meter) {
				out := filepath.Base(must(os.MkdirTemp(l.dir, "out-")))
				unix.Sync()
				l.host(m, "out="+out+"; "+script)
				verify(l.host(nil, "cd "+out+"/tree; "+checksum), want)
			}}
		}
		return onBoth(l, func(s *site) func(*meter) {
			ref := s.saved(func(b box) { b.withTree() })
			return func(m *meter) {
				s.forgetUnpacked()
				unix.Sync()
				var b box
				m.ours(func() { b = s.restore(ref) })
				verify(b.sh(checksum), want)
				b.destroy()
			}
		}, onHost("restic", "restic -q restore latest --target $out"), onHost("`tar`, `gzip`", "tar -xzf tree.tgz -C $out"))
	}},

	{"Fork of the tree, to the first command", 9, func(l *lab) []contender {
		image := l.startPeer(l.peerImage()).withTree().commit()
		return onBoth(l, func(s *site) func(*meter) {
			ref := s.saved(func(b box) { b.withTree() })
			s.restore(ref).destroy()
			return func(m *meter) {
				var b box
				unix.Sync()
				m.ours(func() { b = s.restore(ref); b.run(io.Discard, "test", "-f", "fmt/print.go") })
				b.destroy()
			}
		}, contender{"Docker, from a committed image", func(m *meter) {
			var p peer
			unix.Sync()
			m.time(func() { p = l.startPeer(image); p.run(io.Discard, "test", "-f", "fmt/print.go") })
			p.destroy()
		}})
	}},

	{"Snapshot and restore of one random file", 1, func(l *lab) (contenders []contender) {
		for _, name := range []string{onLocal, onDocker} {
			for _, mib := range []int{128, 2048} {
				contenders = append(contenders, contender{fmt.Sprintf("%s, %s", name, size(int64(mib)<<20)), func(m *meter) {
					b := l.site(name).create()
					want := b.sh(fmt.Sprintf("head -c %dm /dev/urandom > f; crc32 f", mib))
					unix.Sync()
					debug.FreeOSMemory()
					var restored box
					m.growing(b.blobsDir(), func() { m.ours(func() { restored = b.restore(b.snapshot()) }) })
					verify(restored.sh("crc32 f"), want)
					check(b.Close())
				}})
			}
		}
		return contenders
	}},
}

func execRow(l *lab, argv ...string) []contender {
	p := l.startPeer(l.peerImage())
	return onBoth(l, func(s *site) func(*meter) {
		b := s.create()
		return func(m *meter) { m.ours(func() { b.run(io.Discard, argv...) }) }
	}, contender{"Docker", func(m *meter) { m.time(func() { p.run(io.Discard, argv...) }) }})
}

// saved returns a snapshot of a sandbox that fill has filled.
func (s *site) saved(fill func(box)) container.SnapshotRef {
	b := s.create()
	defer b.destroy()
	fill(b)
	return b.snapshot()
}

// forgetUnpacked moves unpacked snapshot layers out of the cache. Deleting them
// would slow the next restore, as ext4 avoids inodes that were freed just now.
func (s *site) forgetUnpacked() {
	for _, dir := range must(filepath.Glob(filepath.Join(s.store.Dir(), "cache", "layers-*", "snapshot-*"))) {
		check(os.Rename(dir, filepath.Join(must(os.MkdirTemp(s.dir, "forgotten-")), "layer")))
	}
}
