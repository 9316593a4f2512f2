package egress

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/mask"
)

var errQuoted = errors.New("the compressed answer quotes a secret")

// checkedReader passes on a compressed stream as it is, each part after it has been unpacked and searched.
// A secret cannot be masked in the middle of such a stream, so the reader fails short of one.
type checkedReader struct {
	secrets mask.Secrets
	source  *recorder
	plain   io.Reader
	buf     []byte
	// tail is the end of the unpacked text, if that could be the start of a secret.
	tail []byte
	// Of the bytes that source holds, unpacked have been searched, and safe may be passed on.
	unpacked, safe int
	// Once there is no more to unpack, either rest or err is set.
	rest io.Reader
	err  error
}

func newCheckedReader(ctx context.Context, secrets mask.Secrets, encoding *encoding, body io.Reader) io.Reader {
	source := &recorder{in: bufio.NewReaderSize(body, 32<<10)}
	return &checkedReader{
		secrets: secrets,
		source:  source,
		plain:   ctxio.Reader(ctx, &lazyDecoder{encoding: encoding, source: source}),
		// This is more than gzip and zstd yield at once, so that a short read means that they hold nothing back.
		buf: make([]byte, 256<<10),
	}
}

func (r *checkedReader) Read(p []byte) (int, error) {
	for r.safe == 0 && r.rest == nil && r.err == nil {
		r.advance()
	}
	switch {
	case r.rest != nil:
		return r.rest.Read(p)
	case r.safe == 0:
		return 0, r.err
	}
	n := copy(p, r.source.held.Next(min(len(p), r.safe)))
	r.safe -= n
	r.unpacked -= n
	return n, nil
}

func (r *checkedReader) advance() {
	n, err := r.plain.Read(r.buf)
	r.tail = append(r.tail, r.buf[:n]...)
	if r.secrets.In(r.tail) {
		r.err = errQuoted
		return
	}
	if err != nil {
		r.finish(err)
		return
	}
	unfinished := r.secrets.Unfinished(r.tail)
	r.tail = append(r.tail[:0], r.tail[len(r.tail)-unfinished:]...)
	if unfinished <= n {
		r.safe = r.unpacked
	}
	if n < len(r.buf) {
		r.unpacked = r.source.held.Len()
	}
	if unfinished == 0 {
		r.safe = r.unpacked
	}
}

// finish deals with the end of what can be unpacked. A range of a compressed file,
// or a body with the wrong label, is searched from there on as it is.
func (r *checkedReader) finish(cause error) {
	switch {
	case r.source.err != nil:
		r.err = r.source.err
	case errors.Is(cause, context.Canceled), errors.Is(cause, context.DeadlineExceeded):
		r.err = cause
	default:
		r.rest = r.secrets.PaddedReader(io.MultiReader(&r.source.held, r.source.in))
	}
}

// lazyDecoder puts off making a decoder, which reads a header, until the first read.
type lazyDecoder struct {
	encoding *encoding
	source   io.Reader
	decoder  io.Reader
}

func (d *lazyDecoder) Read(p []byte) (int, error) {
	if d.decoder == nil {
		decoder, err := d.encoding.newReader(d.source)
		if err != nil {
			return 0, err
		}
		d.decoder = decoder
	}
	return d.decoder.Read(p)
}

// recorder keeps what a decoder reads. It is an io.ByteReader, so that gzip takes no more than it needs.
type recorder struct {
	in   *bufio.Reader
	held bytes.Buffer
	// err is set if the body broke off.
	err error
}

func (r *recorder) Read(p []byte) (int, error) {
	n, err := r.in.Read(p)
	r.held.Write(p[:n])
	return n, r.note(err)
}

func (r *recorder) ReadByte() (byte, error) {
	b, err := r.in.ReadByte()
	if err == nil {
		r.held.WriteByte(b)
	}
	return b, r.note(err)
}

func (r *recorder) note(err error) error {
	if err == nil && r.held.Len() > maxDecodedBytes {
		err = errors.New("too much of the compressed answer unpacks to nothing")
	}
	if err != nil && !errors.Is(err, io.EOF) {
		r.err = err
	}
	return err
}
