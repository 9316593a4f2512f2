package mcp

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	sdk "github.com/modelcontextprotocol/go-sdk/mcp"
)

// tolerantTransport answers a malformed line with an error. The SDK's own ends the session, and every sandbox with it.
func tolerantTransport(in io.ReadCloser, out io.WriteCloser) sdk.Transport {
	replies := &sharedWriter{WriteCloser: out}
	return &sdk.IOTransport{Reader: &messageFilter{Closer: in, lines: bufio.NewReader(in), replies: replies}, Writer: replies}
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
	replies io.Writer
	pending []byte
}

func (f *messageFilter) Read(p []byte) (int, error) {
	for len(f.pending) == 0 {
		line, err := f.lines.ReadBytes('\n')
		if line = bytes.TrimSpace(line); len(line) > 0 {
			err = f.take(line)
		}
		if err != nil {
			return 0, err
		}
	}
	n := copy(p, f.pending)
	f.pending = f.pending[n:]
	return n, nil
}

func (f *messageFilter) take(line []byte) error {
	code := jsonrpc.CodeParseError
	if json.Valid(line) {
		if _, err := jsonrpc.DecodeMessage(line); err == nil {
			f.pending = slices.Concat(line, []byte("\n"))
			return nil
		}
		code = jsonrpc.CodeInvalidRequest
	}
	_, err := fmt.Fprintf(f.replies, `{"jsonrpc":"2.0","id":null,"error":{"code":%d,"message":"each line must be one JSON-RPC 2.0 message"}}`+"\n", code)
	return err
}
