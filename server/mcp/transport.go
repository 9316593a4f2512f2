package mcp

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	sdk "github.com/modelcontextprotocol/go-sdk/mcp"
)

// maxRequestBytes bounds one message from the client.
const maxRequestBytes = 16 << 20

// tolerantTransport answers a line that is malformed, or longer than limit, with
// an error. The SDK's own ends the session, and every sandbox with it.
func tolerantTransport(in io.ReadCloser, out io.WriteCloser, limit int) sdk.Transport {
	replies := &sharedWriter{WriteCloser: out}
	return &sdk.IOTransport{
		Reader:        &messageFilter{Closer: in, lines: bufio.NewReaderSize(in, 64<<10), limit: limit, replies: replies},
		Writer:        replies,
		MaxLineLength: -1, // the filter has seen to it
	}
}

type sharedWriter struct {
	io.WriteCloser
	mu sync.Mutex
}

func (w *sharedWriter) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.WriteCloser.Write(p)
}

type messageFilter struct {
	io.Closer
	lines   *bufio.Reader
	limit   int
	replies io.Writer
	pending []byte
}

func (f *messageFilter) Read(p []byte) (int, error) {
	for len(f.pending) == 0 {
		err := f.next()
		if err != nil {
			return 0, err
		}
	}
	n := copy(p, f.pending)
	f.pending = f.pending[n:]
	return n, nil
}

// next reads a line, and either makes it pending or answers it.
func (f *messageFilter) next() error {
	line, size, shape, err := f.readLine()
	if err != nil {
		return err
	}
	line = bytes.TrimSpace(line)
	switch {
	case size > f.limit:
		message := fmt.Sprintf("the request has %d bytes, and the limit is %d; "+
			"write a large file in parts, and join them with exec", size, f.limit)
		return f.refuse(shape, jsonrpc.CodeInvalidRequest, message)
	case len(line) == 0:
		return nil
	case !json.Valid(line):
		return f.refuse(shape, jsonrpc.CodeParseError, malformed)
	}
	_, err = jsonrpc.DecodeMessage(line)
	if err != nil {
		return f.refuse(shape, jsonrpc.CodeInvalidRequest, malformed)
	}
	f.pending = slices.Concat(line, []byte("\n"))
	return nil
}

const malformed = "each line must be one JSON-RPC 2.0 message"

// readLine reads to the end of a line, but keeps no more of it than the limit.
func (f *messageFilter) readLine() (line []byte, size int, shape *outline, err error) {
	shape = new(outline)
	for {
		piece, err := f.lines.ReadSlice('\n')
		piece = bytes.TrimSuffix(piece, []byte("\n"))
		shape.add(piece)
		size += len(piece)
		if size <= f.limit {
			line = append(line, piece...)
		}
		switch {
		case errors.Is(err, bufio.ErrBufferFull):
		case errors.Is(err, io.EOF) && size > 0: // the last line needs no newline
			return line, size, shape, nil
		default:
			return line, size, shape, err
		}
	}
}

func (f *messageFilter) refuse(shape *outline, code int, message string) error {
	id, answered := shape.id()
	if !answered {
		return nil
	}
	_, err := fmt.Fprintf(f.replies, `{"jsonrpc":"2.0","id":%s,"error":{"code":%d,"message":%q}}`+"\n", id, code, message)
	return err
}
