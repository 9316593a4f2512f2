package tarstream

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"path"
	"strings"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fstree"
)

// Read returns the entries of the archive in r, leaving out devices. It reads r
// to its end, so that a reader which verifies its content gets to do so.
func Read(r io.Reader, dialect Dialect) fstree.Stream {
	return func(sink fstree.Sink) error {
		entries := newReader(r, dialect)
		for {
			e, err := entries.next()
			if errors.Is(err, io.EOF) {
				_, err = io.Copy(io.Discard, r)
				return err
			}
			if err == nil {
				err = sink(e, entries.tr)
			}
			if err != nil {
				return err
			}
		}
	}
}

// Open is Read for an archive that is opened each time the stream is run.
func Open(open func() (io.ReadCloser, error), dialect Dialect) fstree.Stream {
	return func(sink fstree.Sink) error {
		r, err := open()
		if err != nil {
			return err
		}
		defer r.Close()
		return Read(r, dialect)(sink)
	}
}

// Piped is Read for the archive that write writes each time the stream is run.
func Piped(write func(io.Writer) error, dialect Dialect) fstree.Stream {
	return func(sink fstree.Sink) error {
		return ctxio.Pipe(write, func(r io.Reader) error { return Read(r, dialect)(sink) })
	}
}

type reader struct {
	tr      *tar.Reader
	dialect Dialect
	tally   tally

	// The entry after a directory is read early, in case it is the opaque marker.
	peeked  bool
	peek    fstree.Entry
	peekErr error
}

func newReader(r io.Reader, dialect Dialect) *reader {
	return &reader{tr: tar.NewReader(r), dialect: dialect}
}

func (r *reader) next() (fstree.Entry, error) {
	e, err := r.peek, r.peekErr
	if !r.peeked {
		e, err = r.decode()
	}
	r.peeked = false
	if err != nil || e.Kind != fstree.Dir || r.dialect == Plain {
		return e, err
	}
	r.peek, r.peekErr = r.decode()
	e.Opaque = r.peekErr == nil && r.peek.Opaque && r.peek.Path == e.Path
	r.peeked = !e.Opaque
	return e, nil
}

func (r *reader) decode() (fstree.Entry, error) {
	for {
		h, err := r.tr.Next()
		if err != nil && !errors.Is(err, tar.ErrInsecurePath) {
			return fstree.Entry{}, err
		}
		e, err := fromHeader(h)
		if err == nil {
			err = r.tally.add(&e)
		}
		if err != nil {
			return e, err
		}
		name, marked := strings.CutPrefix(path.Base(e.Path), whiteoutPrefix)
		escape := h.PAXRecords[escapeKey]
		switch {
		case r.dialect == Plain || !marked || escape == escapeLiteral:
			if e.Kind != 0 {
				return e, nil
			}
		case whiteoutPrefix+name == opaqueMarker && escape != escapeWhiteout:
			return fstree.Entry{Path: path.Dir(e.Path), Meta: fstree.Meta{Kind: fstree.Whiteout, Opaque: true}}, nil
		case name == "" || name == "." || name == "..":
			return e, fmt.Errorf("the whiteout %q names no file", h.Name)
		default:
			return fstree.Entry{Path: fstree.Join(path.Dir(e.Path), name), Meta: fstree.Meta{Kind: fstree.Whiteout}}, nil
		}
	}
}
