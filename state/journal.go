package state

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/belay-run/belay/internal/durable"
)

// Journal is the right to append to one run, which one holder has at a time.
// Implementations are safe for concurrent use.
type Journal interface {
	// Append adds a record, which is durable when Append returns. After an
	// error the record may or may not be there, and no later Append succeeds.
	Append(ctx context.Context, recordType string, data json.RawMessage) (Record, error)
	// Close gives the run up.
	Close() error
}

type fileJournal struct {
	mu     sync.Mutex
	file   *os.File
	seq    int
	broken error
}

// openJournal takes over a locked file and cuts off its torn tail, if any.
func openJournal(f *os.File) (*fileJournal, []Record, error) {
	data, err := io.ReadAll(f)
	if err != nil {
		return nil, nil, err
	}
	records, size, err := decodeJournal(data, 0)
	if err != nil {
		return nil, nil, fmt.Errorf("journal %s: %w", f.Name(), err)
	}
	if size < len(data) {
		if err := f.Truncate(int64(size)); err != nil {
			return nil, nil, err
		}
	}
	// The last holder may have died between writing a record and syncing it.
	if err := durable.Sync(f); err != nil {
		return nil, nil, err
	}
	return &fileJournal{file: f, seq: len(records)}, records, nil
}

func (j *fileJournal) Append(ctx context.Context, recordType string, data json.RawMessage) (Record, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if err := errors.Join(ctx.Err(), j.broken); err != nil {
		return Record{}, err
	}
	record := Record{Seq: j.seq + 1, Time: time.Now().UTC(), Type: recordType, Data: data}
	line, err := encodeRecord(record)
	if err != nil {
		return Record{}, err
	}
	if _, err = j.file.Write(line); err == nil {
		err = durable.Sync(j.file)
	}
	if err != nil {
		// Another record after half of this one would turn a torn tail into damage.
		j.broken = fmt.Errorf("append to the journal: %w", err)
		return Record{}, j.broken
	}
	j.seq++
	return record, nil
}

func (j *fileJournal) Close() error { return j.file.Close() }
