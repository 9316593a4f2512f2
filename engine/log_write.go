package engine

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine/internal/steplog"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/state"
)

// maxLogBytes is how much one attempt may write before it is stopped.
const maxLogBytes = 2 << 30

// liveLog is where the attempt that record seq started writes, until its log is a blob.
func (e *Engine) liveLog(id string, seq int) string {
	return filepath.Join(e.Store.RunDir(id), "log-"+strconv.Itoa(seq))
}

// logWriter masks an attempt's output, saves it, and shows it to the observer.
type logWriter struct {
	blobs   state.Blobs
	name    string
	streams map[container.Stream]io.WriteCloser
	file    *os.File // nil until there is output
	buf     []byte
	size    int64
	err     error
}

func (x *execution) newLog(step string, seq int) *logWriter {
	w := &logWriter{blobs: x.blobs, name: x.liveLog(x.run.ID, seq), streams: map[container.Stream]io.WriteCloser{}}
	for _, stream := range []container.Stream{container.Stdout, container.Stderr} {
		w.streams[stream] = x.mask.Writer(ctxio.WriterFunc(func(data []byte) (int, error) {
			if w.err == nil {
				w.err = w.save(stream, data)
			}
			if w.err == nil {
				x.emit(Event{Kind: EventOutput, Step: step, Output: container.IOChunk{Stream: stream, Data: data}})
			}
			return len(data), w.err
		}))
	}
	return w
}

func (w *logWriter) save(stream container.Stream, data []byte) (err error) {
	if w.size += int64(len(data)); w.size > maxLogBytes {
		return failf("it wrote more than %d GiB of output; send the bulk to a file", maxLogBytes>>30)
	}
	if w.buf = w.buf[:0]; w.file == nil {
		w.file, err = os.OpenFile(w.name, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600)
		w.buf = append(w.buf, steplog.Header...)
	}
	if err == nil {
		w.buf = steplog.Append(w.buf, stream, data)
		_, err = w.file.Write(w.buf)
	}
	if err != nil {
		return fmt.Errorf("write the step's log: %w", err)
	}
	return nil
}

// write fails from the first failure on.
func (w *logWriter) write(chunk container.IOChunk) error {
	_, _ = w.streams[chunk.Stream].Write(chunk.Data) // kept in w.err
	return w.err
}

// flush writes what the masks held back.
func (w *logWriter) flush() error {
	_, _ = w.streams[container.Stdout].Close(), w.streams[container.Stderr].Close() // kept in w.err
	return w.err
}

// store makes the log durable. A log of no output has no digest.
func (w *logWriter) store(ctx context.Context) (digest.Digest, error) {
	if w.file == nil {
		return "", nil
	}
	return w.blobs.Put(ctx, io.NewSectionReader(w.file, 0, 1<<62))
}

// remove deletes the live file, once the journal names the blob.
func (w *logWriter) remove() {
	if w.file != nil {
		_ = os.Remove(w.name) // if it stays, it only takes space until the run is removed
	}
}

func (w *logWriter) close() {
	if w.file != nil {
		_ = w.file.Close()
	}
}
