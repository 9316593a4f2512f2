package backendtest

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
)

// list describes what CopyOut gives for p, one entry per line.
func (b box) list(p string) string {
	b.Helper()
	var archive bytes.Buffer
	b.check(b.archiver.CopyOut(b.Context(), b.Handle, p, &archive))
	var lines []string
	for tr := tar.NewReader(&archive); ; {
		h, err := tr.Next()
		if errors.Is(err, io.EOF) {
			return strings.Join(lines, "\n")
		}
		b.check(err)
		content, err := io.ReadAll(tr)
		b.check(err)
		lines = append(lines, strings.TrimSpace(fmt.Sprintf("%s %o %s%s", h.Name, h.Mode, h.Linkname, content)))
	}
}

var copyCases = map[string]func(*fixture){
	"Copy": func(f *fixture) {
		b := f.create(f.spec())
		f.sub("RoundTripInOrder", func(f *fixture) {
			b.in(f).write("/a/b/one", "replaced later")
			f.check(f.backend.CopyTo(f.Context(), b.Handle, []container.InputFile{
				{Path: "/a/b/one", Content: []byte("\xff1")}, {Path: "two", Mode: 0o750},
			}))
			files, err := b.capture("/work/two", "../a/b/one", "two")
			f.check(err)
			equal(f, "files", fmt.Sprintf("%q", files), `[{"/work/two" ""} {"../a/b/one" "\xff1"} {"two" ""}]`)
			equal(f, "mode", b.in(f).list("two"), "two 750")
		})
		f.sub("NothingToDo", func(f *fixture) {
			f.check(f.backend.CopyTo(f.Context(), b.Handle, nil))
			files, err := b.capture()
			f.check(err)
			equal(f, "an empty list", files != nil && len(files) == 0, true)
		})
		f.sub("MissingPathGivesNothing", func(f *fixture) {
			b.in(f).write("present", "")
			files, err := b.capture("present", "absent")
			f.wantErr(err, fs.ErrNotExist, "/work/absent")
			equal(f, "files", len(files), 0)
			f.wantErr(f.archiver.CopyOut(f.Context(), b.Handle, "absent", io.Discard), fs.ErrNotExist, "/work/absent")
		})
		f.sub("DirectoryIsNotAFile", func(f *fixture) {
			_, err := b.capture("/work")
			f.wantErr(err, container.ErrInvalid, "not a regular file")
			b.in(f).write("full/file", "kept")
			if f.backend.CopyTo(f.Context(), b.Handle, []container.InputFile{{Path: "full"}}) == nil {
				f.Error("a file replaced a directory")
			}
			equal(f, "content", b.in(f).read("full/file"), "kept")
		})
		f.sub("Trees", func(f *fixture) {
			b.in(f).copyIn("new/tree", testbed.File{Name: "d/", Mode: 0o750}, testbed.File{Name: "d/.wh.x", Content: "x"}, testbed.File{Name: "l", Link: "d"})
			equal(f, "tree", b.in(f).list("new/tree"), "tree/ 755\ntree/d/ 750\ntree/d/.wh.x 644 x\ntree/l 777 d")
			equal(f, "through a link", b.in(f).list("new/tree/l"), "l/ 750\nl/.wh.x 644 x")
		})
		f.sub("LinksStayInside", func(f *fixture) {
			b, host := b.in(f), f.TempDir()
			secret := filepath.Join(host, "secret")
			f.check(os.WriteFile(secret, []byte("host"), 0o600))
			climb := strings.Repeat("../", 12) + host
			b.copyIn("links", testbed.File{Name: "absolute", Link: secret}, testbed.File{Name: "climbing", Link: climb})
			equal(f, "links", b.list("links"), fmt.Sprintf("links/ 755\nlinks/absolute 777 %s\nlinks/climbing 777 %s", secret, climb))
			_, err := b.capture("links/absolute")
			f.wantErr(err, fs.ErrNotExist)

			b.write(secret, "sandbox")
			b.write("links/climbing/secret", "sandbox, through the link")
			equal(f, "the link's target", b.read("links/absolute"), "sandbox, through the link")
			content, err := os.ReadFile(secret)
			f.check(err)
			equal(f, "the host's file", string(content), "host")
		})
		f.sub("ArchiveCannotClimb", func(f *fixture) {
			archive := testbed.Tar(f, testbed.File{Name: "../escaped"})
			if err := f.archiver.CopyIn(f.Context(), b.Handle, "inner", bytes.NewReader(archive)); err == nil || !strings.Contains(err.Error(), "outside") {
				f.Errorf("got error %v, want a refusal", err)
			}
			_, err := b.capture("escaped")
			f.wantErr(err, fs.ErrNotExist)
		})
	},
}

var shellCopyCases = map[string]func(*fixture){
	"CopyAsTheImagesUser": func(f *fixture) {
		b := f.create(f.specWith(v1.Config{User: "1234"})) // or root, for a backend that has no other
		f.sub("UserOwnsWhatIsNew", func(f *fixture) {
			b.in(f).write("/srv/app/file", "1")
			b.in(f).copyIn("tree", testbed.File{Name: "d/"}, testbed.File{Name: "d/file", Content: "1", UID: 99})
			b.in(f).want("touch new /srv/new /srv/app/new tree/d/new; echo 2 | tee -a /srv/app/file tree/d/file; cat tree/d/file", "2\n12")
		})
		f.sub("ExistingParentsAreKept", func(f *fixture) {
			b.in(f).write("/tmp/d/file", "")
			b.in(f).write("/bin/tool", "")
			b.in(f).copyIn("/", testbed.File{Name: "tmp/", Mode: 0o700}, testbed.File{Name: "bin/"}, testbed.File{Name: "bin/other"})
			b.in(f).want("stat -c '%a %u %F' /tmp /bin /usr/bin; ls /usr/bin/tool /usr/bin/other",
				"1777 0 directory\n777 0 symbolic link\n755 0 directory\n/usr/bin/other\n/usr/bin/tool")
		})
		f.sub("Tmpfs", func(f *fixture) {
			b.in(f).write("/dev/shm/d/in", "in")
			b.in(f).want("echo more >> /dev/shm/d/in; cat /dev/shm/d/in; printf out > /dev/shm/out; ln -s /dev/shm/out link", "inmore")
			equal(f, "file", b.in(f).read("/dev/shm/out"), "out")
			equal(f, "link", b.in(f).read("link"), "out")
			_, err := b.capture("/dev/shm/absent")
			f.wantErr(err, fs.ErrNotExist)
		})
		f.sub("ScratchDir", func(f *fixture) {
			b.in(f).sh("printf scratch > " + container.ScratchDir + "/file")
			equal(f, "file", b.in(f).read(container.ScratchDir+"/file"), "scratch")
		})
		f.sub("FIFODoesNotBlock", func(f *fixture) {
			b.in(f).sh("mkfifo fifo")
			if _, err := b.capture("fifo"); err == nil || !strings.Contains(err.Error(), "not a regular file") {
				f.Errorf("got error %v, want a refusal", err)
			}
		})
	},
}
