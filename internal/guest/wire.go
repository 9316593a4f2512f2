package guest

import (
	"bufio"
	"encoding/gob"
	"errors"
	"io"
	"io/fs"
	"time"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/procs"
	"github.com/belay-run/belay/internal/sparse"
)

// The sidecar takes one call at a time. A call is a message each way, and in
// between a stream of files in one direction, as messages that each carry an
// entry or a piece of content. The first message with End set ends a stream.

type op uint8

const (
	opHello op = iota + 1
	opScan
	opRead
	opApply
	opCopyIn
	opCopyOut
	opIsFile
	opKill
	opProcesses
	opGive
)

type message struct {
	// Calls.
	Op      op
	Root    string
	Paths   []string
	Exclude fstree.Filter
	Owner   fstree.Owner
	Tag     procs.Tag
	Grace   time.Duration
	Gift    fstree.Gift

	// Streams.
	Entry *fstree.Entry
	Zeros int64 // zero bytes that come before Data, so that holes cost nothing
	Data  []byte
	End   bool

	// Results.
	Protocol  int
	Tree      *fstree.Node
	Found     bool
	Processes []procs.Process
	Err       string
	NotExist  bool
}

// remoteError is a failure of a call, as opposed to one of the connection.
type remoteError struct {
	text     string
	notExist bool
}

func (e *remoteError) Error() string        { return e.text }
func (e *remoteError) Is(target error) bool { return e.notExist && target == fs.ErrNotExist }

func (m *message) err() error {
	if m.Err == "" {
		return nil
	}
	return &remoteError{m.Err, m.NotExist}
}

// ErrHungUp means that the connection to a sidecar failed.
var ErrHungUp = errors.New("lost the connection to the sandbox's helper")

type wire struct {
	out *bufio.Writer
	enc *gob.Encoder
	dec *gob.Decoder
	buf []byte
	// broken is set once the two ends are out of step for good.
	broken bool
}

func newWire(r io.Reader, w io.Writer) *wire {
	out := bufio.NewWriterSize(w, 64<<10)
	return &wire{out: out, enc: gob.NewEncoder(out), dec: gob.NewDecoder(bufio.NewReaderSize(r, 64<<10)), buf: make([]byte, 64<<10)}
}

func (w *wire) check(err error) error {
	if w.broken = w.broken || err != nil; w.broken {
		return ErrHungUp
	}
	return nil
}

func (w *wire) send(m *message) error {
	err := w.enc.Encode(m)
	if err == nil && (m.Op != 0 || m.End) {
		err = w.out.Flush()
	}
	return w.check(err)
}

func (w *wire) receive() (*message, error) {
	m := new(message)
	return m, w.check(w.dec.Decode(m))
}

// finish ends a stream or a call with the given outcome.
func (w *wire) finish(m *message, outcome error) error {
	if m.End = true; outcome != nil {
		m.Err, m.NotExist = outcome.Error(), errors.Is(outcome, fs.ErrNotExist)
	}
	return w.send(m)
}

// sendEntry is an fstree.Sink.
func (w *wire) sendEntry(e fstree.Entry, content io.Reader) error {
	if err := w.send(&message{Entry: &e}); err != nil || e.Kind != fstree.File {
		return err
	}
	for piece := new(message); ; {
		n, err := content.Read(w.buf)
		if sparse.IsZero(w.buf[:n]) {
			piece.Zeros += int64(n)
		} else {
			piece.Data = w.buf[:n]
		}
		if piece.Data != nil || piece.Zeros > 0 && err != nil {
			if err := w.send(piece); err != nil {
				return err
			}
			*piece = message{}
		}
		if err == io.EOF {
			return nil
		}
		if err != nil {
			return err
		}
	}
}

// inbound is a stream being received.
type inbound struct {
	wire *wire
	// next is the message after the current entry's content, once it has been read.
	next  *message
	zeros int64
	data  []byte
}

// entries is an fstree.Stream.
func (in *inbound) entries(sink fstree.Sink) error {
	for {
		if _, err := io.Copy(io.Discard, in); err != nil {
			return err
		}
		m := in.next
		if m.End {
			return m.err()
		}
		in.next = nil
		if clean, err := fstree.Clean(m.Entry.Path); err != nil || clean != m.Entry.Path {
			return in.wire.check(errors.New("bad path"))
		}
		if err := sink(*m.Entry, in); err != nil {
			return err
		}
	}
}

func (in *inbound) Read(p []byte) (int, error) {
	for in.zeros <= 0 && len(in.data) == 0 {
		if in.next != nil {
			return 0, io.EOF
		}
		m, err := in.wire.receive()
		if err != nil {
			return 0, err
		}
		if in.zeros, in.data = m.Zeros, m.Data; m.End || m.Entry != nil {
			in.next, in.zeros, in.data = m, 0, nil
			if err := m.err(); err != nil {
				return 0, err
			}
		}
	}
	if in.zeros > 0 {
		p = p[:min(int64(len(p)), in.zeros)]
		clear(p)
		in.zeros -= int64(len(p))
		return len(p), nil
	}
	n := copy(p, in.data)
	in.data = in.data[n:]
	return n, nil
}

// skip reads to the end of the stream.
func (in *inbound) skip() {
	_ = in.entries(func(fstree.Entry, io.Reader) error { return nil })
}
