package tarstream

import (
	"archive/tar"
	"fmt"
	"io"
	"path"
	"strings"
	"time"

	"github.com/belay-run/belay/internal/fstree"
)

// Write writes entries to w as a whole archive. The same entries always give the same bytes.
func Write(w io.Writer, dialect Dialect, entries fstree.Stream) error {
	tw := tar.NewWriter(w)
	buf := make([]byte, 32<<10)
	var sum tally
	err := entries(func(e fstree.Entry, content io.Reader) error {
		if err := sum.add(&e); err != nil {
			return err
		}
		if e.Opaque && dialect == Layer {
			sum.entries, sum.meta = sum.entries+1, sum.meta+int64(len(e.Path)+len(opaqueMarker))
		}
		if err := writeEntry(tw, dialect, &e, content, buf); err != nil {
			return fmt.Errorf("archive %q: %w", e.Path, err)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return tw.Close()
}

func writeEntry(tw *tar.Writer, dialect Dialect, e *fstree.Entry, content io.Reader, buf []byte) error {
	dir, name := path.Split(e.Path)
	if dialect == Layer && e.Kind == fstree.Whiteout {
		h := markerHeader(dir + whiteoutPrefix + name)
		if whiteoutPrefix+name == opaqueMarker {
			setRecord(h, escapeKey, escapeWhiteout)
		}
		return tw.WriteHeader(h)
	}
	h, err := toHeader(e)
	if err != nil {
		return err
	}
	if dialect == Layer && strings.HasPrefix(name, whiteoutPrefix) {
		setRecord(h, escapeKey, escapeLiteral)
	}
	if err := tw.WriteHeader(h); err != nil {
		return err
	}
	switch {
	case e.Kind == fstree.File && e.Size > 0:
		n, err := io.CopyBuffer(tw, io.LimitReader(content, e.Size), buf)
		if err == nil && n < e.Size {
			err = fmt.Errorf("the file shrank while it was read: %w", io.ErrUnexpectedEOF)
		}
		return err
	case e.Opaque && dialect == Layer:
		return tw.WriteHeader(markerHeader(fstree.Join(e.Path, opaqueMarker)))
	}
	return nil
}

func markerHeader(name string) *tar.Header {
	return &tar.Header{Typeflag: tar.TypeReg, Name: name, ModTime: time.Unix(0, 0), Format: tar.FormatPAX}
}
