package backendtest

import (
	"fmt"
	"math/rand/v2"
	"path"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
)

// operation is one call on the files of a story, which is a directory with a sequence of operations of its own.
type operation struct {
	story int
	user  int
	// seconds and nanoseconds are the time that the files which it changes are to have.
	seconds, nanoseconds int
	// name says what to do with the paths p and q and the number n.
	name, p, q string
	n          int
}

// String returns the operation as the probe program reads it.
func (o operation) String() string {
	return fmt.Sprintln(storyDir(o.story), o.user, o.seconds, o.nanoseconds, o.name, o.p, o.q, o.n)
}

// storyDir puts some stories below the image's volume.
func storyDir(story int) string {
	if story%8 == 7 {
		return fmt.Sprint("/volume/", story)
	}
	return fmt.Sprint("/stories/", story)
}

// hasImageFiles reports whether a story starts with files of the image, or with an empty directory.
func hasImageFiles(story int) bool { return story%2 == 1 }

// storyFiles returns the files that an image has for stories to start from.
func storyFiles(stories int) []testbed.File {
	files := []testbed.File{{Name: "stories/"}, {Name: "volume/"}}
	for story := range stories {
		dir := storyDir(story)[1:] + "/"
		files = append(files, testbed.File{Name: dir, Mode: 0o777})
		if !hasImageFiles(story) {
			continue
		}
		for _, name := range []string{"a/", "a/a/", "a/b/", "b/"} {
			files = append(files, testbed.File{Name: dir + name, Mode: 0o777})
		}
		for _, name := range []string{"a/a/x", "a/x", "b/y", "x"} {
			files = append(files, testbed.File{Name: dir + name, Content: "image", Mode: 0o666})
		}
	}
	return files
}

// kindOfOperation says how often an operation is drawn, and the letters that its paths mostly end in.
type kindOfOperation struct {
	name   string
	weight int
	ends   string
}

// Directories are mostly named a, b or c, and other files x or y. So most paths lead to something.
const (
	dirNames  = "abc"
	fileNames = "xy"
	anyNames  = "abxy"
)

// kindsFor returns the operations whose effects a backend promises to keep.
func kindsFor(caps container.Caps) []kindOfOperation {
	if !caps.Shell {
		return []kindOfOperation{
			{"write", 4, fileNames}, {"read", 2, fileNames}, {"mkdir", 2, dirNames},
			{"remove-all", 2, anyNames}, {"symlink", 1, fileNames}, {"link", 2, fileNames},
		}
	}
	kinds := []kindOfOperation{
		{"write", 10, fileNames}, {"append", 3, fileNames}, {"truncate", 2, fileNames}, {"read", 2, fileNames},
		{"write-while-open", 3, fileNames}, {"unlink", 2, fileNames}, {"link", 8, fileNames}, {"rename", 4, fileNames},
		{"symlink", 2, anyNames}, {"mkfifo", 1, fileNames}, {"chmod", 3, anyNames}, {"touch", 2, anyNames},
		{"mkdir", 10, dirNames}, {"rmdir", 4, dirNames}, {"remove-all", 1, dirNames}, {"remake", 2, dirNames},
		{"rename", 8, dirNames}, {"rename-noreplace", 2, dirNames}, {"rename-while-open", 3, dirNames},
		{"exchange", 4, anyNames}, {"stat", 2, anyNames},
	}
	if caps.Users {
		kinds = append(kinds, kindOfOperation{"chown", 3, anyNames})
	}
	if caps.Xattrs {
		kinds = append(kinds, kindOfOperation{"setxattr", 3, anyNames}, kindOfOperation{"removexattr", 2, anyNames})
	}
	if caps.Xattrs && caps.Users {
		kinds = append(kinds, kindOfOperation{"setacl", 2, anyNames})
	}
	return kinds
}

// narrator draws operations.
type narrator struct {
	random *rand.Rand
	caps   container.Caps
	// kinds has each kind as many times as its weight.
	kinds []kindOfOperation
	drawn int
}

func newNarrator(seed uint64, caps container.Caps) *narrator {
	n := &narrator{random: rand.New(rand.NewPCG(seed, 0)), caps: caps}
	for _, kind := range kindsFor(caps) {
		for range kind.weight {
			n.kinds = append(n.kinds, kind)
		}
	}
	return n
}

func (n *narrator) operation(story int) operation {
	kind := n.kinds[n.random.IntN(len(n.kinds))]
	n.drawn++
	o := operation{
		story: story, seconds: 1_100_000_000 + n.drawn,
		name: kind.name, p: n.path(kind.ends), q: n.path(kind.ends), n: n.random.IntN(256),
	}
	// In a user namespace, overlayfs gives a new link to a file of the image an inode
	// number of its own. A restore mends that, and so would seem to change a result.
	if o.name == "link" && n.caps.Shell && hasImageFiles(story) {
		o.name = "link-new"
	}
	if n.caps.SubsecondTimes {
		o.nanoseconds = n.random.IntN(1e9)
	}
	if n.caps.Users && n.random.IntN(6) == 0 {
		o.user = 1234
	}
	return o
}

func (n *narrator) path(ends string) string {
	if n.random.IntN(10) == 0 {
		ends = anyNames
	}
	p := n.letter(ends)
	for range []int{0, 0, 0, 1, 1, 2}[n.random.IntN(6)] {
		p = path.Join(n.letter("ab"), p)
	}
	return p
}

func (n *narrator) letter(of string) string { return string(of[n.random.IntN(len(of))]) }
