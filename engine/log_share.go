package engine

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine/internal/steplog"
	"github.com/belay-run/belay/internal/ctxio"
)

// maxSharedLogBytes is about how much of a running attempt's log other machines can see.
const maxSharedLogBytes = 64 << 20

// piece names the part of an attempt's live log that starts at offset.
func piece(seq int, offset int64) string { return fmt.Sprintf("log-%d-%d", seq, offset) }

// shareLog sends what is new in a log to a Shared store now and then. stop removes those pieces, if the log is a blob by then.
func (x *execution) shareLog(ctx context.Context, w *logWriter, seq int) (stop func(stored bool)) {
	if !x.Store.Shared() {
		return func(bool) {}
	}
	sharing, cancel := context.WithCancel(ctx)
	var sender sync.WaitGroup
	var pieces []string
	sender.Go(func() {
		for sent := int64(0); sent < maxSharedLogBytes && ctxio.Sleep(sharing, sharedPollInterval) == nil; {
			w.mu.Lock()
			file, written := w.file, w.written
			w.mu.Unlock()
			if written > sent && written-sent <= maxSharedLogBytes {
				pieces = append(pieces, piece(seq, sent))
				if x.Store.PutRunFile(sharing, x.run.ID, piece(seq, sent), io.NewSectionReader(file, sent, written-sent)) != nil {
					return // the blob will have it all
				}
				sent = written
			}
		}
	})
	return func(stored bool) {
		cancel()
		sender.Wait()
		var group errgroup.Group
		group.SetLimit(16)
		for _, name := range pieces {
			if stored {
				group.Go(func() error { return x.Store.RemoveRunFile(ctx, x.run.ID, name) })
			}
		}
		_ = group.Wait() // what stays goes with the run
	}
}

// readPieces is readLog for an attempt that is running, or was, on any machine.
func (e *Engine) readPieces(ctx context.Context, id string, a *Attempt, offset int64, fn func(container.IOChunk) error) (int64, error) {
	for {
		data, err := e.Store.ReadRunFile(ctx, id, piece(a.seq, offset))
		if errors.Is(err, fs.ErrNotExist) && a.Status != Running {
			return -1, nil
		} else if err != nil {
			return offset, err
		}
		next, err := steplog.Read(bytes.NewReader(data), offset, fn)
		if err != nil || next == offset {
			return next, err
		}
		offset = next
	}
}
