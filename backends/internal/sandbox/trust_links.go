package sandbox

import (
	"context"
	"errors"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/belay-run/belay/internal/fstree"
)

// certificateDirs hold the system's bundles, and the links to them. They are small enough to list.
var certificateDirs = []string{"etc/ssl", "etc/pki", "etc/ca-certificates", "var/lib/ca-certificates"}

const (
	maxCertificateFiles = 20_000
	maxLinks            = 16
)

// findBundle returns the regular file that a path leads to, since writing to a link would replace the link.
// It fails if the way leaves certificateDirs.
func findBundle(ctx context.Context, m FileReader, bundle string) (fstree.Entry, error) {
	p := fstree.Rel(bundle)
	for range maxLinks {
		at := slices.IndexFunc(certificateDirs, func(dir string) bool { return fstree.Below(p, dir) })
		if at < 0 {
			break
		}
		found, err := firstNonDir(ctx, m, certificateDirs[at], p)
		if err != nil {
			return fstree.Entry{}, err
		}
		if found.Kind == fstree.File && found.Path == p {
			return found, nil
		}
		if found.Kind != fstree.Symlink {
			break
		}
		target := found.Target
		if !path.IsAbs(target) {
			target = path.Join("/", path.Dir(found.Path), target)
		}
		p = fstree.Rel(path.Join(target, strings.TrimPrefix(p, found.Path)))
	}
	return fstree.Entry{}, errors.New("the bundle is in no usual place")
}

// firstNonDir returns what ends the way from dir down to p, or an empty entry if nothing is there.
func firstNonDir(ctx context.Context, m FileReader, dir, p string) (fstree.Entry, error) {
	var found fstree.Entry
	var count int
	err := m.CopyOut(ctx, fstree.Abs(dir), func(e fstree.Entry, _ io.Reader) error {
		count++
		if count > maxCertificateFiles {
			return errors.New("there are too many certificates to list")
		}
		e.Path = path.Join(dir, e.Path)
		if e.Kind != fstree.Dir && fstree.Within(p, e.Path) {
			found = e
		}
		return nil
	})
	return found, err
}
