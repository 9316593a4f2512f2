package egress

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/http/httputil"
	"regexp"
	"strconv"
)

// copyBody passes on the body of an HTTP/1 message as it is, with its chunks and its trailer.
func copyBody(to io.Writer, in *bufio.Reader, length int64) error {
	if length == 0 {
		return nil
	}
	if length != inChunks {
		_, err := io.Copy(to, plainBody(in, length))
		return err
	}
	chunks := &chunkReader{in: in, framing: to}
	if _, err := io.Copy(to, chunks); err != nil {
		return err
	}
	_, err := io.WriteString(to, chunks.trailer.text())
	return err
}

// writeChunks sends each read from body as a chunk, and then the last chunk. The trailer must follow.
func writeChunks(to io.Writer, body io.Reader) error {
	chunks := httputil.NewChunkedWriter(to)
	if _, err := io.Copy(chunks, body); err != nil {
		return err
	}
	return chunks.Close()
}

// plainBody returns a body that is not in chunks.
func plainBody(in *bufio.Reader, length int64) io.Reader {
	if length == untilClose {
		return in
	}
	return &sizedReader{in: in, left: length}
}

// sizedReader is io.LimitReader that fails if its input ends early.
type sizedReader struct {
	in   io.Reader
	left int64
}

func (r *sizedReader) Read(p []byte) (int, error) {
	if r.left == 0 {
		return 0, io.EOF
	}
	n, err := r.in.Read(p[:min(int64(len(p)), r.left)])
	r.left -= int64(n)
	if errors.Is(err, io.EOF) && r.left > 0 {
		return n, io.ErrUnexpectedEOF
	}
	return n, err
}

// chunkReader yields the data of a body in chunks. Unlike that of net/http, it
// neither joins chunks nor waits for the end of one.
type chunkReader struct {
	in *bufio.Reader
	// framing gets the lines between the data, each before the data that follows it is returned.
	framing io.Writer
	// trailer is set at the end.
	trailer fields

	chunk *sizedReader
	err   error
}

func (r *chunkReader) Read(p []byte) (int, error) {
	if r.err == nil && (r.chunk == nil || r.chunk.left == 0) {
		r.err = r.next()
	}
	if r.err != nil {
		return 0, r.err
	}
	return r.chunk.Read(p)
}

var chunkLine = regexp.MustCompile("^([0-9A-Fa-f]{1,16})[ \t]*(;[^\x00\r]*)?$")

// next moves on to the next chunk, or reads the trailer and returns io.EOF.
func (r *chunkReader) next() error {
	if r.chunk != nil {
		if err := r.endChunk(); err != nil {
			return err
		}
	}
	room := 4 << 10
	line, err := readLine(r.in, &room)
	if err != nil {
		return err
	}
	parts := chunkLine.FindStringSubmatch(line)
	if parts == nil {
		return fmt.Errorf("%.100q is not the size of a chunk", line)
	}
	size, err := strconv.ParseInt(parts[1], 16, 64)
	if err != nil {
		return err
	}
	if _, err := io.WriteString(r.framing, line+"\r\n"); err != nil {
		return err
	}
	if size > 0 {
		r.chunk = &sizedReader{in: r.in, left: size}
		return nil
	}
	r.trailer, err = readFields(r.in, maxHeadBytes)
	if err != nil {
		return err
	}
	if err := r.trailer.check(); err != nil {
		return err
	}
	return io.EOF
}

func (r *chunkReader) endChunk() error {
	room := len("\r\n")
	line, err := readLine(r.in, &room)
	if err != nil || line != "" {
		return errors.New("a chunk does not end where its size says")
	}
	_, err = io.WriteString(r.framing, "\r\n")
	return err
}
