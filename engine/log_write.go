package engine

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine/internal/steplog"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/tail"
	"github.com/belay-run/belay/state"
)

const (
	// maxLogBytes is how much one attempt may write before it is stopped.
	maxLogBytes = 2 << 30
	// feedbackBytes is how much of the end of a check's output is a gate's feedback.
	feedbackBytes = 16 << 10
)

// liveLog is where the attempt that record seq started writes, until its log is a blob.
func (e *Engine) liveLog(id string, seq int) string {
	return filepath.Join(e.Store.RunDir(id), "log-"+strconv.Itoa(seq))
}

// removeStoredLogs deletes the live files that a dead holder had no time to.
func (e *Engine) removeStoredLogs(run *Run) {
	entries, _ := os.ReadDir(e.Store.RunDir(run.ID)) // they only take space
	live := map[string]bool{}
	for _, entry := range entries {
		live[entry.Name()] = true
	}
	for _, l := range logsBelow(&run.top, slices.Clone(run.processes)) {
		if name := e.liveLog(run.ID, l.seq); l.log != "" && live[filepath.Base(name)] {
			_ = os.Remove(name)
		}
	}
}

// logWriter masks an attempt's output, saves it, and shows it to the observer.
type logWriter struct {
	blobs      state.Blobs
	step, name string
	streams    map[container.Stream]io.WriteCloser
	tail       *tail.Buffer
	// show, if set, passes output to the observer.
	show func(container.IOChunk)

	// mu is for the proxy, which writes from goroutines of its own.
	mu   sync.Mutex
	file *os.File // nil until there is output
	buf  []byte
	// size counts the output, and written the file's bytes.
	size, written int64
	err           error
}

func (b *branch) newLog(step string, seq int) *logWriter {
	w := &logWriter{
		blobs: b.blobs, step: step, name: b.liveLog(b.run.ID, seq),
		streams: map[container.Stream]io.WriteCloser{}, tail: tail.New(feedbackBytes), show: b.showOutput(step),
	}
	for _, stream := range []container.Stream{container.Stdout, container.Stderr} {
		w.streams[stream] = b.mask.TextWriter(ctxio.WriterFunc(func(data []byte) (int, error) {
			if err := w.write(stream, data); err != nil {
				return 0, err
			}
			return len(data), nil
		}))
	}
	return w
}

func (b *branch) showOutput(step string) func(container.IOChunk) {
	x, concurrent := b.execution, b.concurrent
	return func(chunk container.IOChunk) {
		x.emit(Event{Kind: EventOutput, Step: step, Concurrent: concurrent, Output: chunk})
	}
}

// write takes output that is masked already.
func (w *logWriter) write(stream container.Stream, data []byte) error {
	if err := w.save(stream, data); err != nil {
		return err
	}
	if w.show != nil {
		w.show(container.IOChunk{Stream: stream, Data: data})
	}
	_, err := w.tail.Write(data)
	return err
}

func (w *logWriter) stream(s container.Stream) io.Writer { return w.streams[s] }

// save fails from the first failure on.
func (w *logWriter) save(stream container.Stream, data []byte) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.size += int64(len(data)); w.size > maxLogBytes && w.err == nil {
		w.err = failf("it wrote more than %d GiB of output; send the bulk to a file", maxLogBytes>>30)
	}
	if w.err != nil {
		return w.err
	}
	var err error
	if w.buf = w.buf[:0]; w.file == nil {
		_ = os.Mkdir(filepath.Dir(w.name), 0o700) // only a bucket's run has none yet
		w.file, err = os.OpenFile(w.name, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600)
		w.buf = append(w.buf, steplog.Header...)
	}
	if err == nil {
		w.buf = steplog.Append(w.buf, stream, data)
		_, err = w.file.Write(w.buf)
	}
	if err != nil {
		w.err = fmt.Errorf("write the step's log: %w", err)
	} else {
		w.written += int64(len(w.buf))
	}
	return w.err
}

func (w *logWriter) failure() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.err
}

// flush writes what the masks held back.
func (w *logWriter) flush() error {
	_, _ = w.streams[container.Stdout].Close(), w.streams[container.Stderr].Close() // kept in w.err
	return w.failure()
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
