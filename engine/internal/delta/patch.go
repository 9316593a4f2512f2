package delta

import (
	"bufio"
	"bytes"
	"compress/zlib"
	"crypto/sha1" //nolint:gosec // git's name for content, not a safeguard
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/aymanbagabas/go-udiff"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fstree"
)

// maxTextBytes is the size above which a file goes into a patch whole, as binary.
const maxTextBytes = 8 << 20

// WritePatch writes changes, whose content was asked for, as "git diff --binary"
// would if it were run in dir. Like git, it leaves out directories, FIFOs and .git.
func WritePatch(w io.Writer, changes []Change, dir string) error {
	out := bufio.NewWriter(w)
	for _, c := range changes {
		p := fstree.Rebase(c.Path, dir, ".")
		if slices.ContainsFunc(strings.Split(p, "/"), func(name string) bool { return strings.EqualFold(name, ".git") }) {
			continue
		}
		pairs := [][2]*blob{{blobOf(c.Old), blobOf(c.New)}}
		if old, current := pairs[0][0], pairs[0][1]; old != nil && current != nil && c.Old.Kind != c.New.Kind {
			pairs = [][2]*blob{{old, nil}, {nil, current}}
		}
		for _, pair := range pairs {
			if err := writeFile(out, p, pair[0], pair[1]); err != nil {
				return err
			}
		}
	}
	return out.Flush()
}

// blob is a file as git sees it. A nil one is no file.
type blob struct {
	mode    string
	content *io.SectionReader
}

func blobOf(f *File) *blob {
	switch {
	case f == nil:
	case f.Kind == fstree.Symlink:
		return &blob{"120000", io.NewSectionReader(strings.NewReader(f.Target), 0, int64(len(f.Target)))}
	case f.Kind == fstree.File && f.Mode&0o100 != 0:
		return &blob{"100755", f.Content}
	case f.Kind == fstree.File:
		return &blob{"100644", f.Content}
	}
	return nil
}

func (b *blob) open() *io.SectionReader {
	if b == nil {
		return io.NewSectionReader(strings.NewReader(""), 0, 0)
	}
	return io.NewSectionReader(b.content, 0, b.content.Size())
}

// inspect returns git's ID for the content, and the content itself if it is text.
func (b *blob) inspect() (id, text string, isText bool, err error) {
	if b == nil {
		return strings.Repeat("0", 40), "", true, nil
	}
	hash, size := sha1.New(), b.content.Size() //nolint:gosec // as above
	fmt.Fprintf(hash, "blob %d\x00", size)
	var data bytes.Buffer
	to := io.MultiWriter(hash, &data)
	if size > maxTextBytes {
		to = hash
	}
	_, err = io.Copy(to, b.open())
	isText = size <= maxTextBytes && utf8.Valid(data.Bytes()) && !bytes.Contains(data.Bytes(), []byte{0})
	return fmt.Sprintf("%x", hash.Sum(nil)), data.String(), isText, err
}

func writeFile(w *bufio.Writer, p string, old, current *blob) error {
	oldID, oldText, oldIsText, err := old.inspect()
	if err != nil {
		return err
	}
	newID, newText, newIsText, err := current.inspect()
	if err != nil || oldID == newID && (old == nil || old.mode == current.mode) {
		return err
	}
	from, to, mode := quote("a/"+p), quote("b/"+p), ""
	fmt.Fprintf(w, "diff --git %s %s\n", from, to)
	switch {
	case old == nil:
		from = "/dev/null"
		fmt.Fprintf(w, "new file mode %s\n", current.mode)
	case current == nil:
		to = "/dev/null"
		fmt.Fprintf(w, "deleted file mode %s\n", old.mode)
	case old.mode != current.mode:
		fmt.Fprintf(w, "old mode %s\nnew mode %s\n", old.mode, current.mode)
	default:
		mode = " " + old.mode
	}
	if oldID == newID {
		return nil
	}
	fmt.Fprintf(w, "index %s..%s%s\n", oldID, newID, mode)
	if !oldIsText || !newIsText {
		fmt.Fprintln(w, "GIT binary patch")
		if err := writeLiteral(w, current.open()); err != nil {
			return err
		}
		return writeLiteral(w, old.open())
	}
	hunks, err := udiff.ToUnified(from, to, oldText, udiff.Lines(oldText, newText), udiff.DefaultContextLines)
	fmt.Fprint(w, hunks)
	return err
}

// quote writes a name as git does if it holds anything unusual.
func quote(name string) string {
	var quoted strings.Builder
	for _, c := range []byte(name) {
		switch {
		case c == '"' || c == '\\':
			quoted.WriteString(`\` + string(c))
		case c < ' ' || c > '~':
			fmt.Fprintf(&quoted, `\%03o`, c)
		default:
			quoted.WriteByte(c)
		}
	}
	if quoted.Len() == len(name) && !strings.Contains(name, " ") {
		return name
	}
	return `"` + quoted.String() + `"`
}

// writeLiteral writes content compressed, in lines of git's own base 85.
func writeLiteral(w *bufio.Writer, content *io.SectionReader) error {
	const (
		digits  = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~"
		lengths = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"
	)
	fmt.Fprintf(w, "literal %d\n", content.Size())
	defer fmt.Fprintln(w)
	return ctxio.Pipe(func(packed io.Writer) error {
		zw := zlib.NewWriter(packed)
		if _, err := io.Copy(zw, content); err != nil {
			return err
		}
		return zw.Close()
	}, func(packed io.Reader) error {
		for {
			var chunk [len(lengths)]byte
			n, _ := io.ReadFull(packed, chunk[:]) // Pipe reports the writer's errors
			if n == 0 {
				return nil
			}
			line := []byte{lengths[n-1]}
			for i := 0; i < n; i += 4 {
				group := binary.BigEndian.Uint32(chunk[i:])
				for divisor := uint32(85 * 85 * 85 * 85); divisor > 0; divisor /= 85 {
					line = append(line, digits[group/divisor%85])
				}
			}
			fmt.Fprintf(w, "%s\n", line)
		}
	})
}
