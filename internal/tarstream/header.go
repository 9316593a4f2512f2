// Package tarstream converts between tar archives and streams of fstree entries.
//
// An archive is either plain, where every name means itself, or a layer, where
// names that start with ".wh." are the whiteouts of the OCI image format.
package tarstream

import (
	"archive/tar"
	"fmt"
	"slices"
	"strings"

	"github.com/belay-run/belay/internal/fstree"
)

// Dialect says how an archive's names are read.
type Dialect bool

// The dialects.
const (
	Plain Dialect = false
	Layer Dialect = true
)

const (
	whiteoutPrefix = ".wh."
	opaqueMarker   = ".wh..wh..opq"
	xattrPrefix    = "SCHILY.xattr."

	// escapeKey is a PAX record that overrides what a layer entry's name implies.
	escapeKey = "BELAY.name"
	// escapeLiteral marks a real file whose name starts like a whiteout.
	escapeLiteral = "literal"
	// escapeWhiteout marks the deletion of ".wh..opq", which looks like opaqueMarker.
	escapeWhiteout = "whiteout"
)

// A PAX key cannot hold "=", so attribute names are escaped as GNU tar does it.
var (
	xattrEscaper   = strings.NewReplacer("%", "%25", "=", "%3D")
	xattrUnescaper = strings.NewReplacer("%25", "%", "%3D", "=")
)

var typeflags = map[fstree.Kind]byte{
	fstree.File:     tar.TypeReg,
	fstree.Dir:      tar.TypeDir,
	fstree.Symlink:  tar.TypeSymlink,
	fstree.FIFO:     tar.TypeFifo,
	fstree.Hardlink: tar.TypeLink,
}

func toHeader(e *fstree.Entry) (*tar.Header, error) {
	typeflag, ok := typeflags[e.Kind]
	if !ok {
		return nil, fmt.Errorf("%q is of a kind that this archive cannot hold", e.Path)
	}
	h := &tar.Header{
		Typeflag: typeflag, Name: e.Path, Linkname: e.Target, Size: e.Size,
		Mode: int64(e.Mode), Uid: e.UID, Gid: e.GID, ModTime: e.ModTime.Time(),
		Format: tar.FormatPAX,
	}
	if e.Kind == fstree.Dir {
		h.Name += "/"
	}
	for _, x := range e.Xattrs {
		setRecord(h, xattrPrefix+xattrEscaper.Replace(x.Name), x.Value)
	}
	return h, nil
}

func setRecord(h *tar.Header, key, value string) {
	if h.PAXRecords == nil {
		h.PAXRecords = map[string]string{}
	}
	h.PAXRecords[key] = value
}

// fromHeader returns an entry of no Kind for devices and other headers that are not kept.
func fromHeader(h *tar.Header) (fstree.Entry, error) {
	p, err := fstree.Clean(h.Name)
	if err != nil {
		return fstree.Entry{}, err
	}
	e := fstree.Entry{Path: p, Meta: fstree.Meta{
		Mode: uint32(h.Mode & 0o7777), Owner: fstree.Owner{UID: h.Uid, GID: h.Gid}, ModTime: fstree.TimeOf(h.ModTime),
	}}
	switch h.Typeflag {
	case tar.TypeReg, tar.TypeGNUSparse:
		e.Kind, e.Size = fstree.File, h.Size
	case tar.TypeDir:
		e.Kind = fstree.Dir
	case tar.TypeSymlink:
		e.Kind, e.Target, e.Mode = fstree.Symlink, h.Linkname, 0o777
	case tar.TypeFifo:
		e.Kind = fstree.FIFO
	case tar.TypeLink:
		e.Kind = fstree.Hardlink
		if e.Target, err = fstree.Clean(h.Linkname); err != nil {
			return fstree.Entry{}, fmt.Errorf("hard link %q: %w", h.Name, err)
		}
	}
	for key, value := range h.PAXRecords {
		if name, ok := strings.CutPrefix(key, xattrPrefix); ok && fstree.KeepsXattr(name) {
			e.Xattrs = append(e.Xattrs, fstree.Xattr{Name: xattrUnescaper.Replace(name), Value: value})
		}
	}
	slices.SortFunc(e.Xattrs, func(a, b fstree.Xattr) int { return strings.Compare(a.Name, b.Name) })
	return e, nil
}
