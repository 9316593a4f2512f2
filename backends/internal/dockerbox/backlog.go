package dockerbox

import (
	"bytes"
	"io"
	"os"
	"sync"
	"time"
)

const (
	backlogPiece    = 64 << 10
	backlogInMemory = 16
	// backlogPause sets the least rate at which the daemon is read, about 2.5 MB/s.
	backlogPause = 25 * time.Millisecond
)

// backlog reads a command's output on behalf of a reader that may be slow.
//
// Two seconds after a command exits, Docker drops what it has not yet been able
// to send. So reading never quite stops: when the reader falls behind, the
// command is slowed down, and the excess waits in a temporary file.
type backlog struct {
	mu      sync.Mutex
	pieces  []io.Reader
	err     error // set when no more pieces will come
	spill   *os.File
	spilled int64

	added, taken chan struct{}
	filler       sync.WaitGroup
}

func newBacklog(src io.Reader) *backlog {
	b := &backlog{added: make(chan struct{}, 1), taken: make(chan struct{}, 1)}
	b.filler.Go(func() {
		buf := make([]byte, backlogPiece)
		var err error
		for err == nil {
			var n int
			if n, err = src.Read(buf); n > 0 {
				if putErr := b.put(buf[:n]); putErr != nil {
					err = putErr
				}
			}
		}
		b.mu.Lock()
		b.err = err
		b.mu.Unlock()
		notify(b.added)
	})
	return b
}

func notify(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (b *backlog) put(data []byte) (err error) {
	defer notify(b.added)
	b.mu.Lock()
	defer b.mu.Unlock()
	var timeout <-chan time.Time
	for waiting := true; waiting && len(b.pieces) >= backlogInMemory; b.mu.Lock() {
		b.mu.Unlock()
		if timeout == nil {
			timeout = time.After(backlogPause * time.Duration(len(data)) / backlogPiece)
		}
		select {
		case <-b.taken:
		case <-timeout:
			waiting = false
		}
	}
	if len(b.pieces) < backlogInMemory {
		b.pieces = append(b.pieces, bytes.NewReader(bytes.Clone(data)))
		return nil
	}
	if b.spill == nil {
		if b.spill, err = tempFile(); err != nil {
			return err
		}
	}
	if _, err := b.spill.Write(data); err != nil {
		return err
	}
	b.pieces = append(b.pieces, io.NewSectionReader(b.spill, b.spilled, int64(len(data))))
	b.spilled += int64(len(data))
	return nil
}

func (b *backlog) Read(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for len(b.pieces) > 0 || b.err == nil {
		if len(b.pieces) == 0 {
			b.mu.Unlock()
			<-b.added
			b.mu.Lock()
			continue
		}
		if n, err := b.pieces[0].Read(p); err != io.EOF {
			return n, err
		}
		b.pieces[0], b.pieces = nil, b.pieces[1:]
		notify(b.taken)
	}
	return 0, b.err
}

// Close waits for the source, which the caller has closed, to end.
func (b *backlog) Close() {
	if b.filler.Wait(); b.spill != nil {
		_ = b.spill.Close()
	}
}

// tempFile returns a file with no name, which cannot outlive the process.
func tempFile() (*os.File, error) {
	f, err := os.CreateTemp("", "belay-")
	if err != nil {
		return nil, err
	}
	if err := os.Remove(f.Name()); err != nil {
		_ = f.Close()
		return nil, err
	}
	return f, nil
}
