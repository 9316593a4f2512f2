package local

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/internal/fstree"
)

// hostCertificates are the binds of the image "host" that hold the system's certificate authorities.
var hostCertificates = []string{
	"/etc/ssl/certs", "/etc/pki/ca-trust", "/etc/pki/tls/certs", "/etc/ca-certificates/extracted",
}

// copiedFile is a file of the host that has been read.
type copiedFile struct {
	entry   fstree.Entry
	content []byte
}

// withOwnCertificates puts copies in place of the read-only binds of the host's
// certificates, so that the proxy's can be added. Other images stay as they are.
func (b base) withOwnCertificates() (base, error) {
	var files []copiedFile
	var binds []string
	for _, dir := range b.binds {
		if !slices.Contains(hostCertificates, dir) {
			binds = append(binds, dir)
			continue
		}
		found, err := readPublicFiles(dir)
		if err != nil {
			return base{}, fmt.Errorf("copy the host's certificates: %w", err)
		}
		files = append(files, found...)
	}
	if len(files) == 0 {
		return b, nil
	}
	sum := digest.Canonical.Digester()
	for _, f := range files {
		fmt.Fprintf(sum.Hash(), "%v%s", f.entry, f.content)
	}
	entries := func(sink fstree.Sink) error {
		for _, f := range files {
			if err := sink(f.entry, bytes.NewReader(f.content)); err != nil {
				return err
			}
		}
		return nil
	}
	layer := host.Layer{
		Key:     "host-" + sum.Digest().Encoded(),
		Entries: func(context.Context) fstree.Stream { return entries },
	}
	b.layers = append(slices.Clone(b.layers), layer)
	b.binds = binds
	return b, nil
}

// readPublicFiles returns what every user can read below dir.
func readPublicFiles(dir string) ([]copiedFile, error) {
	var files []copiedFile
	tree := os.DirFS(dir)
	err := fs.WalkDir(tree, ".", func(p string, found fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		info, err := found.Info()
		if err != nil {
			return err
		}
		f := copiedFile{entry: fstree.Entry{Path: fstree.Rel(path.Join(dir, p))}}
		public := info.Mode()&0o004 != 0
		switch {
		case info.IsDir() && !public:
			return fs.SkipDir
		case info.IsDir():
			f.entry.Meta = fstree.Meta{Kind: fstree.Dir, Mode: 0o755}
		case info.Mode()&fs.ModeSymlink != 0:
			f.entry.Kind = fstree.Symlink
			f.entry.Target, err = fs.ReadLink(tree, p)
		case info.Mode().IsRegular() && public:
			f.content, err = fs.ReadFile(tree, p)
			f.entry.Meta = fstree.Meta{Kind: fstree.File, Mode: 0o644, Size: int64(len(f.content))}
		default:
			return nil
		}
		files = append(files, f)
		return err
	})
	return files, err
}
