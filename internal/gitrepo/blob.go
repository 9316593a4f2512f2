package gitrepo

import (
	"crypto/sha256"
	"io"
	"os"
	"strings"
)

// blob is a file or a symbolic link as git sees it, but with its content as it is in a working tree.
// A nil blob is no file.
type blob struct {
	mode    uint32
	sum     [sha256.Size]byte
	content *io.SectionReader
}

func linkBlob(target string) *blob {
	content := io.NewSectionReader(strings.NewReader(target), 0, int64(len(target)))
	return &blob{mode: modeSymlink, sum: sha256.Sum256([]byte(target)), content: content}
}

func (b *blob) equal(other *blob) bool {
	if b == nil || other == nil {
		return b == other
	}
	return b.mode == other.mode && b.sum == other.sum
}

// open returns the content from its start.
func (b *blob) open() *io.SectionReader {
	if b == nil {
		return io.NewSectionReader(strings.NewReader(""), 0, 0)
	}
	return io.NewSectionReader(b.content, 0, b.content.Size())
}

// spool keeps content in one file that has no name, so that neither memory nor any path depends on a sandbox.
type spool struct {
	file *os.File
	size int64
}

func newSpool(dir string) (*spool, error) {
	file, err := os.CreateTemp(dir, "spool-")
	if err != nil {
		return nil, err
	}
	if err := os.Remove(file.Name()); err != nil {
		_ = file.Close()
		return nil, err
	}
	return &spool{file: file}, nil
}

// add keeps what write writes.
func (s *spool) add(mode uint32, write func(io.Writer) error) (*blob, error) {
	to := io.NewOffsetWriter(s.file, s.size)
	sum := sha256.New()
	if err := write(io.MultiWriter(to, sum)); err != nil {
		return nil, err
	}
	size, err := to.Seek(0, io.SeekCurrent)
	if err != nil {
		return nil, err
	}
	b := &blob{mode: mode, content: io.NewSectionReader(s.file, s.size, size)}
	sum.Sum(b.sum[:0])
	s.size += size
	return b, nil
}

// copy keeps what content yields.
func (s *spool) copy(mode uint32, content io.Reader) (*blob, error) {
	return s.add(mode, func(w io.Writer) error {
		_, err := io.Copy(w, content)
		return err
	})
}
