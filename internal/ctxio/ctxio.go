// Package ctxio connects streams and pauses to contexts, and streams to the functions that produce them.
package ctxio

import (
	"bufio"
	"context"
	"io"
	"sync"
	"time"
)

// Sleep returns nil once all of the time has passed, or ctx's error if that ends first.
func Sleep(ctx context.Context, pause time.Duration) error {
	select {
	case <-time.After(pause):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Reader returns a reader that fails once ctx is done.
func Reader(ctx context.Context, r io.Reader) io.Reader {
	return readerFunc(func(p []byte) (int, error) {
		if err := ctx.Err(); err != nil {
			return 0, err
		}
		return r.Read(p)
	})
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

// WriterFunc is a function used as an io.Writer.
type WriterFunc func([]byte) (int, error)

func (f WriterFunc) Write(p []byte) (int, error) { return f(p) }

// writers are large, since each flush is a switch between goroutines.
var writers = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, 512<<10) }}

// Pipe runs produce and consume side by side, feeding the one's output to the
// other, and returns when both have. It reports whichever failed first, so
// that the cause is not hidden behind a broken pipe.
func Pipe(produce func(io.Writer) error, consume func(io.Reader) error) error {
	pr, pw := io.Pipe()
	failed := make(chan error, 1)
	done := make(chan struct{})
	go func() {
		defer close(done)
		w := writers.Get().(*bufio.Writer)
		defer writers.Put(w)
		w.Reset(pw)
		err := produce(w)
		if err == nil {
			err = w.Flush()
		}
		failed <- err
		pw.CloseWithError(err)
	}()
	err := consume(readerFunc(pr.Read)) // without Close, which an HTTP client would call
	if err == nil {
		// A consumer may stop at an end marker, short of padding or a checksum.
		_, err = io.Copy(io.Discard, pr)
	}
	select {
	case cause := <-failed:
		if cause != nil {
			err = cause
		}
	default:
	}
	_ = pr.Close()
	<-done
	return err
}
