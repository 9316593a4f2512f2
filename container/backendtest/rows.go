package backendtest

import (
	"strings"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
)

// imageFiles are in the suite's image, for rows to change.
var imageFiles = []testbed.File{
	{Name: "img/"},
	{Name: "img/dir-to-file/"},
	{Name: "img/dir-to-file/child"},
	{Name: "img/doomed"},
	{Name: "img/file-to-dir"},
	{Name: "img/link-to-dir", Link: "target"},
	{Name: "img/remade/"},
	{Name: "img/remade/old"},
	{Name: "img/same", Content: "aaaa"},
	{Name: "img/target/"},
	{Name: "img/target/precious", Content: "precious"},
	{Name: "volume/"},
	{Name: "volume/doomed"},
}

// fileRow is a kind of change that snapshots must keep. Each script runs in a
// directory of the row's own, with a snapshot after each of the three changes.
// The last is made in a restored sandbox.
type fileRow struct {
	name    string
	changes [3]string
	check   string
	want    string
	// needs, if set, says whether a backend promises it.
	needs func(container.Caps) bool
}

const (
	bindServiceCapability = "0100000200040000000000000000000000000000"
	oddNames              = `"a b" "-rf" "it's \"x\"" '$(reboot)' '*' "$(printf 'new\nline')" "$(printf 'bad\377')" "$(printf 'n%0254d' 0)"`
)

var fileRows = []fileRow{
	{name: "ImageVolume", changes: [3]string{"echo new > /volume/new", "rm /volume/doomed"}, check: "ls /volume", want: "new"},
	{name: "ImageFileDeleted", changes: [3]string{"rm /img/doomed"}, check: "ls /img | grep -c doomed || true", want: "0"},
	{
		name: "ImageDirectoryRemade", changes: [3]string{"rm -r /img/remade; mkdir /img/remade; touch /img/remade/new", "touch /img/remade/newer"},
		check: "ls /img/remade", want: "new\nnewer",
	},
	{name: "CreatedThenDeleted", changes: [3]string{"mkdir d; touch a b c d/e", "rm -r a d", "rm b"}, check: "ls", want: "c"},
	{name: "SavedDirectoryRemade", changes: [3]string{"mkdir d; touch d/old", "", "rm -r d; mkdir d; touch d/new"}, check: "ls d", want: "new"},
	{
		name: "DirectoriesSwapped", changes: [3]string{"mkdir a b; echo 1 > a/f; echo 2 > b/f; touch -r a/f b/f", "mv a c; mv b a; mv c b"},
		check: "cat a/f b/f", want: "2\n1",
	},
	{
		name: "TypeChanges",
		changes: [3]string{
			"cd /img; rm -r dir-to-file file-to-dir link-to-dir; touch dir-to-file; mkdir file-to-dir link-to-dir; touch link-to-dir/precious",
			"rm /img/link-to-dir/precious; ln -s /img/target l", "rm l; mkdir l; echo mine > l/precious",
		},
		check: "stat -c %F /img/dir-to-file /img/file-to-dir /img/link-to-dir l; ls /img/link-to-dir; cat /img/target/precious",
		want:  "regular empty file\ndirectory\ndirectory\ndirectory\nprecious",
	},
	{
		name: "HardLinks", changes: [3]string{"mkdir d; echo 1 > a; ln a b; ln a c", "ln a d/e; rm a", "echo 2 >> c"},
		check: "[ b -ef d/e ]; echo 3 >> d/e; cat b; stat -c %h c", want: "1\n2\n3\n3",
	},
	{
		name: "HardLinkBroken", changes: [3]string{"echo 1 > a; ln a b", "cp -p b c; mv c b"},
		check: "echo 2 >> a; cat b", want: "1",
	},
	{
		name: "Metadata",
		changes: [3]string{
			"touch setuid; mkdir sticky empty; mkfifo fifo; ln -s nowhere link",
			"chmod 4755 setuid; chmod 1770 sticky; chmod 0 empty; touch -d @1234567890 setuid sticky empty fifo; touch -h -d @1234567890 link",
		},
		check: "stat -c '%n %a %u:%g %Y %F' *",
		want: "empty 0 0:0 1234567890 directory\nfifo 644 0:0 1234567890 fifo\nlink 777 0:0 1234567890 symbolic link\n" +
			"setuid 4755 0:0 1234567890 regular empty file\nsticky 1770 0:0 1234567890 directory",
	},
	{
		name: "Owners", changes: [3]string{"touch setuid; ln -s nowhere link; chown -h 12:34 setuid link", "chmod 4755 setuid"},
		check: "stat -c '%n %a %u:%g' *", want: "link 777 12:34\nsetuid 4755 12:34",
		needs: func(c container.Caps) bool { return c.Users },
	},
	{
		name: "SubsecondTimes", changes: [3]string{"touch f; stat -c %y f > time"}, check: "stat -c %y f | diff time -",
		needs: func(c container.Caps) bool { return c.SubsecondTimes },
	},
	{
		name: "FileCapabilities", changes: [3]string{"echo > f", "probe setxattr f security.capability " + bindServiceCapability},
		check: "probe getxattr f security.capability", want: bindServiceCapability,
	},
	{
		name: "Xattrs", changes: [3]string{"touch f; probe setxattr f user.a=b 00ff", "probe setxattr . user.dir 01"},
		check: "probe getxattr f user.a=b; probe getxattr . user.dir", want: "00ff\n01",
		needs: func(c container.Caps) bool { return c.Xattrs },
	},
	{name: "SocketIsSkipped", changes: [3]string{"probe socket sock; touch file"}, check: "ls", want: "file"},
	{
		name:    "NamesLikeWhiteouts",
		changes: [3]string{"mkdir d e; touch keep d/keep e/keep e/.wh..opq", "touch .wh.keep d/.wh..wh..opq; rm e/.wh..opq"},
		check:   "find . -type f | sort", want: "./.wh.keep\n./d/.wh..wh..opq\n./d/keep\n./e/keep\n./keep",
	},
	{
		name: "EditKeepsSizeAndTime",
		changes: [3]string{
			"printf bbbb > /img/same; touch -d @1000000000 /img/same; echo a | tee f > g; touch -d @1 f g",
			"echo b > f; touch -d @1 f", "echo b > g; touch -d @1 g",
		},
		check: "cat f g /img/same", want: "b\nb\nbbbb",
	},
	{
		name:    "OddNames",
		changes: [3]string{"mkdir gone; for n in " + oddNames + `; do echo x > "./$n"; touch "gone/$n"; done`, "for n in " + oddNames + `; do rm "gone/$n"; done`},
		check:   "rmdir gone; cat -- " + oddNames + " | wc -l", want: "8",
	},
	{
		name: "LongPath", changes: [3]string{"probe deep 15 " + strings.Repeat("d", 200)},
		check: "probe deep 15 " + strings.Repeat("d", 200), want: strings.Repeat(".", 15),
	},
	{
		name: "RuntimeFilesAreLeftOut", changes: [3]string{"for f in hosts hostname resolv.conf; do echo marker >> /etc/$f; done; touch /dev/shm/marker"},
		check: "cat /etc/hosts /etc/hostname /etc/resolv.conf | grep marker || ls /dev/shm",
	},
}

// checkFileRows makes all rows' changes side by side, since sandboxes are slow to start.
func checkFileRows(from, to *fixture) {
	change := func(b box, phase int) container.SnapshotRef {
		var script strings.Builder
		for _, row := range fileRows {
			if row.name == "Owners" && !b.backend.Capabilities().Users {
				continue // chown itself would fail
			}
			script.WriteString("mkdir -p " + row.name + "; (cd " + row.name + "\n" + row.changes[phase] + "\n)\n")
		}
		b.sh(script.String())
		return b.snapshot()
	}
	first := from.create(from.spec())
	change(first, 0)
	restored := to.restore(change(to.restore(change(first, 1)), 2))
	for _, row := range fileRows {
		if row.needs == nil || row.needs(from.backend.Capabilities()) && row.needs(to.backend.Capabilities()) {
			to.sub(row.name, func(f *fixture) { restored.in(f).want("cd "+row.name+"\n"+row.check, row.want) })
		}
	}
}
