package testbed

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/layout"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"github.com/google/go-containerregistry/pkg/v1/types"
)

// File is an entry for Tar. Its type follows from its fields: a Link makes a
// symbolic link, and a Name that ends in a slash a directory.
type File struct {
	Name, Content, Link string
	// Hard makes the Link a hard one.
	Hard bool
	// Mode defaults to 0644, or 0755 for a directory.
	Mode int64
	UID  int
}

// Tar returns an archive of files.
func Tar(t testing.TB, files ...File) []byte {
	t.Helper()
	var buf bytes.Buffer
	tw := tar.NewWriter(&buf)
	for _, f := range files {
		h := &tar.Header{Name: f.Name, Mode: 0o644, Uid: f.UID, Gid: f.UID, Size: int64(len(f.Content)), ModTime: time.Unix(1e9, 0)}
		if f.Link != "" {
			h.Typeflag, h.Linkname = map[bool]byte{false: tar.TypeSymlink, true: tar.TypeLink}[f.Hard], f.Link
		} else if strings.HasSuffix(f.Name, "/") {
			h.Typeflag, h.Mode = tar.TypeDir, 0o755
		}
		if f.Mode != 0 {
			h.Mode = f.Mode
		}
		Check(t, tw.WriteHeader(h))
		_, err := io.WriteString(tw, f.Content)
		Check(t, err)
	}
	Check(t, tw.Close())
	return buf.Bytes()
}

// Program returns a file of the host as an executable entry.
func Program(t testing.TB, name, hostPath string) File {
	t.Helper()
	content, err := os.ReadFile(hostPath)
	Check(t, err)
	return File{Name: name, Content: string(content), Mode: 0o755}
}

// Installed returns programs from the host's PATH as entries in /usr/bin, with the libraries that they load.
func Installed(t testing.TB, names ...string) (files []File) {
	t.Helper()
	for _, name := range names {
		p, err := exec.LookPath(name)
		Need(t, name, err)
		files = append(files, Program(t, "usr/bin/"+filepath.Base(name), p))
		listing, _ := exec.CommandContext(t.Context(), "ldd", p).Output() // fails for a static program
		for word := range strings.FieldsSeq(string(listing)) {
			if word[0] == '/' && !slices.ContainsFunc(files, func(f File) bool { return f.Name == word[1:] }) {
				files = append(files, Program(t, word[1:], word))
			}
		}
	}
	return files
}

// BusyboxFiles returns a small root filesystem, whose /bin links to usr/bin. It
// has a link for each of the given applets, or for all of them if none is given.
func BusyboxFiles(t testing.TB, applets ...string) []File {
	t.Helper()
	busybox := Busybox(t)
	if len(applets) == 0 {
		list, err := exec.CommandContext(t.Context(), busybox, "--list").Output()
		Check(t, err)
		applets = slices.DeleteFunc(strings.Fields(string(list)), func(name string) bool { return name == "busybox" })
	}
	files := []File{
		{Name: "bin", Link: "usr/bin"},
		{Name: "etc/"},
		{Name: "etc/group", Content: "root:x:0:\napp:x:1234:\nextra:x:77:app\n"},
		{Name: "etc/passwd", Content: "root:x:0:0::/root:/bin/sh\napp:x:1234:1234::/home/app:/bin/sh\n"},
		{Name: "root/", Mode: 0o700},
		{Name: "tmp/", Mode: 0o1777},
		{Name: "usr/"},
		{Name: "usr/bin/"},
		Program(t, "usr/bin/busybox", busybox),
	}
	for _, name := range applets {
		files = append(files, File{Name: "usr/bin/" + name, Link: "busybox"})
	}
	return files
}

// Layer returns a gzip layer of files. Unless opts set a level, it is stored as it is: under the
// race detector, packing and unpacking busybox would take longer than most tests do.
func Layer(t testing.TB, files []File, opts ...tarball.LayerOption) v1.Layer {
	t.Helper()
	archive := Tar(t, files...)
	defaults := []tarball.LayerOption{
		tarball.WithMediaType(types.OCILayer), tarball.WithCompressionLevel(gzip.NoCompression), tarball.WithCompressedCaching,
	}
	opts = append(defaults, opts...)
	layer, err := tarball.LayerFromOpener(func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(archive)), nil }, opts...)
	Check(t, err)
	return layer
}

// Image returns an OCI image for this machine's architecture.
func Image(t testing.TB, config v1.Config, layers ...v1.Layer) v1.Image {
	t.Helper()
	base := mutate.ConfigMediaType(mutate.MediaType(empty.Image, types.OCIManifestSchema1), types.OCIConfigJSON)
	img, err := mutate.ConfigFile(base, &v1.ConfigFile{OS: "linux", Architecture: runtime.GOARCH, Config: config, RootFS: v1.RootFS{Type: "layers"}})
	Check(t, err)
	img, err = mutate.AppendLayers(img, layers...)
	Check(t, err)
	return img
}

// Layout writes img as an OCI layout, and returns its path.
func Layout(t testing.TB, img v1.Image) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "image")
	written, err := layout.Write(dir, empty.Index)
	Check(t, err)
	Check(t, written.AppendImage(img))
	return dir
}

// BusyboxLayout returns the path of an image with all of busybox and nothing else.
func BusyboxLayout(t testing.TB) string {
	t.Helper()
	return Layout(t, Image(t, v1.Config{}, Layer(t, BusyboxFiles(t))))
}
