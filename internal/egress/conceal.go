package egress

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/belay-run/belay/internal/mask"
)

// A body that is this small and this quick is searched whole, before any of the answer is sent.
const (
	gatherBytes = 1 << 20
	gatherTime  = 500 * time.Millisecond
)

// answer is a response with a body, in any version of HTTP.
type answer struct {
	status int
	header func(name string) string
	body   io.Reader
	// length is negative if it was not announced.
	length int64
}

// conceal masks the secrets in the body, since an error may quote the key that it refuses.
// It may change a length that was announced. A body that holds no secret comes out byte for byte.
func (a *answer) conceal(ctx context.Context, secrets mask.Secrets) {
	encoding := encodings[strings.ToLower(a.header("Content-Encoding"))]
	if encoding == nil && a.length < 0 {
		a.body = secrets.Reader(a.body)
		return
	}
	if a.concealWhole(secrets, encoding) {
		return
	}
	if encoding == nil {
		a.body = secrets.PaddedReader(a.body)
		return
	}
	a.body = newCheckedReader(ctx, secrets, encoding, a.body)
}

// concealWhole reports whether the body could be had whole, and has been masked.
func (a *answer) concealWhole(secrets mask.Secrets, encoding *encoding) bool {
	isRange := a.status == http.StatusPartialContent
	isStream := strings.HasPrefix(a.header("Content-Type"), "text/event-stream")
	if isRange || isStream || a.length > gatherBytes {
		return false
	}
	data, rest := gather(a.body)
	if rest != nil {
		a.body = io.MultiReader(bytes.NewReader(data), rest)
		return false
	}
	a.body = bytes.NewReader(data)
	masked, err := maskWhole(secrets, encoding, data)
	if err != nil {
		return false
	}
	a.body = bytes.NewReader(masked)
	if a.length >= 0 {
		a.length = int64(len(masked))
	}
	return true
}

func maskWhole(secrets mask.Secrets, encoding *encoding, data []byte) ([]byte, error) {
	if encoding == nil {
		return []byte(secrets.String(string(data))), nil
	}
	plain, err := encoding.decodeAll(data)
	if err != nil {
		return nil, err
	}
	if !secrets.In(plain) {
		return data, nil
	}
	return encoding.encodeAll(secrets.String(string(plain)))
}

// gather reads a body until it ends, or until gatherBytes or gatherTime is spent. If it ended, rest is nil.
func gather(body io.Reader) (start []byte, rest io.Reader) {
	timeUp := time.After(gatherTime)
	buf := make([]byte, 32<<10)
	for len(start) <= gatherBytes {
		read := startRead(body, buf)
		select {
		case <-read.done:
		case <-timeUp:
			return start, io.MultiReader(read, body)
		}
		if errors.Is(read.err, io.EOF) {
			return append(start, read.data...), nil
		}
		if read.err != nil {
			return start, read
		}
		start = append(start, read.data...)
	}
	return start, body
}

// pendingRead is one read that goes on in the background. As a reader, it yields what that brought.
type pendingRead struct {
	done chan struct{}
	data []byte
	err  error
}

func startRead(r io.Reader, buf []byte) *pendingRead {
	read := &pendingRead{done: make(chan struct{})}
	go func() {
		defer close(read.done)
		n, err := r.Read(buf)
		read.data = buf[:n]
		read.err = err
	}()
	return read
}

func (r *pendingRead) Read(p []byte) (int, error) {
	<-r.done
	if len(r.data) > 0 {
		n := copy(p, r.data)
		r.data = r.data[n:]
		return n, nil
	}
	if r.err != nil {
		return 0, r.err
	}
	return 0, io.EOF
}
