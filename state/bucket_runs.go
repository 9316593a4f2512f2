package state

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/belay-run/belay/internal/bucket"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fault"
)

// holder is the object that says who has a run. It is a stored format.
type holder struct {
	Version int `json:"version"`
	// Session is empty once the run has been given up. Nonce makes each holder's object differ.
	Session string `json:"session,omitempty"`
	Nonce   string `json:"nonce"`
}

func (j *SharedJournal) holderKey() string { return j.prefix() + "holder" }

func (j *SharedJournal) holder(ctx context.Context) (h holder, etag string, err error) {
	data, found, err := j.store.bucket.Get(ctx, j.holderKey())
	if errors.Is(err, fs.ErrNotExist) {
		return h, bucket.Absent, nil
	}
	_ = json.Unmarshal(data, &h) // one that cannot be read holds nothing
	return h, found.ETag, err
}

func (j *SharedJournal) setHolder(ctx context.Context, etag, session string) (string, error) {
	data, _ := json.Marshal(holder{1, session, rand.Text()}) // plain data
	return swap(ctx, j.store.bucket, j.holderKey(), etag, data)
}

// heldJournal is the Journal of a bucket.
type heldJournal struct {
	*SharedJournal
	etag string

	mu          sync.Mutex
	seq, lapses int
	broken      error
}

func errHeld(id string) error { return fault.Newf(ErrRunHeld, "run %s is held by another process", id) }

// hold watches a holder that counts as alive until it shows that it is, or no longer counts.
func (j *SharedJournal) hold(ctx context.Context) (*heldJournal, error) {
	session := j.store.session
	own, err := session.name(ctx)
	for firstBeat := 0; err == nil; err = ctxio.Sleep(ctx, pollInterval) {
		h, etag, err := j.holder(ctx)
		if err != nil {
			return nil, err
		}
		alive, last, err := session.alive(ctx, h.Session)
		if firstBeat = cmp.Or(firstBeat, last.Beat); alive && (last.Beat != firstBeat || strings.HasPrefix(h.Session, session.machine())) {
			return nil, errHeld(j.id)
		} else if alive {
			continue
		}
		held := &heldJournal{SharedJournal: j}
		if err == nil {
			held.lapses, err = session.ensure(ctx)
		}
		if err == nil {
			held.etag, err = j.setHolder(ctx, etag, own)
		}
		if errors.Is(err, bucket.ErrPrecondition) {
			err = errHeld(j.id)
		}
		return held, err
	}
	return nil, err
}

func (h *heldJournal) Append(ctx context.Context, recordType string, data json.RawMessage) (Record, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err := errors.Join(ctx.Err(), h.broken); err != nil {
		return Record{}, err
	}
	var record Record
	if h.broken = h.confirm(ctx); h.broken == nil {
		h.seq++
		record, h.broken = h.AppendAt(ctx, h.seq, recordType, data)
	}
	return record, h.broken
}

// confirm writes the holder again after a lapse, which also fails whoever is about to take over.
func (h *heldJournal) confirm(ctx context.Context) error {
	lapses, err := h.store.session.ensure(ctx)
	if err != nil || lapses == h.lapses {
		return err
	}
	own, err := h.store.session.name(ctx)
	if err != nil {
		return err
	}
	etag, err := h.setHolder(ctx, h.etag, own)
	if errors.Is(err, bucket.ErrPrecondition) {
		return fault.Newf(ErrRunHeld, "this process was silent for too long, and another has taken run %s over", h.id)
	} else if err == nil {
		h.etag, h.lapses = etag, lapses
	}
	return err
}

func (h *heldJournal) Close() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Second)
	defer cancel()
	_, _ = h.setHolder(ctx, h.etag, "") // or the hold ends with the session, or has ended
	h.broken = fs.ErrClosed
	return nil
}

func (s *bucketStore) CreateRun(ctx context.Context, id, recordType string, data json.RawMessage) (Journal, Record, error) {
	if err := CheckRunID(id); err != nil {
		return nil, Record{}, err
	}
	first := Record{Seq: 1, Time: time.Now().UTC(), Type: recordType, Data: data}
	line, err := encodeRecord(first)
	if err != nil {
		return nil, Record{}, err
	}
	// It is held before it exists, so that nobody sees it as crashed.
	held, err := s.journalOf(id, line).hold(ctx)
	if err == nil {
		_, err = swap(ctx, s.bucket, runsPrefix+id, bucket.Absent, line)
	}
	if errors.Is(err, bucket.ErrPrecondition) {
		err = fault.Newf(ErrRunExists, "there is already a run %s", id)
	}
	if err != nil {
		s.journals.Delete(id)
		return nil, Record{}, err
	}
	held.seq = 1
	return held, first, nil
}

func (s *bucketStore) HoldRun(ctx context.Context, id string) (Journal, []Record, error) {
	j, err := s.journal(ctx, id)
	if err != nil {
		return nil, nil, err
	}
	held, err := j.hold(ctx)
	if err != nil {
		return nil, nil, err
	}
	records, err := j.read(ctx, 0, true)
	if err != nil {
		return nil, nil, errors.Join(err, held.Close())
	}
	held.seq = len(records)
	return held, records, nil
}

func (s *bucketStore) ReadRun(ctx context.Context, id string) ([]Record, error) {
	j, err := s.journal(ctx, id)
	if err != nil {
		return nil, err
	}
	// What gc goes by must have no gap, and a command that follows a run cannot list it at each look.
	return j.read(ctx, 0, !j.listed() || s.uncached)
}

func (s *bucketStore) RunHeld(ctx context.Context, id string) (bool, error) {
	j, err := s.journal(ctx, id)
	if err != nil {
		return false, err
	}
	return j.held(ctx)
}

// held reports whether a live session holds the journal.
func (j *SharedJournal) held(ctx context.Context) (bool, error) {
	h, _, err := j.holder(ctx)
	if err != nil {
		return false, err
	}
	alive, _, err := j.store.session.alive(ctx, h.Session)
	return alive, err
}

func (s *bucketStore) Runs(ctx context.Context) (ids []string, err error) {
	objects, err := s.bucket.List(ctx, runsPrefix)
	for _, o := range objects {
		if id := o.Key[len(runsPrefix):]; CheckRunID(id) == nil {
			ids = append(ids, id)
		}
	}
	return ids, err
}

func (s *bucketStore) RemoveRun(ctx context.Context, id string) error {
	j, err := s.journal(ctx, id)
	if err != nil {
		return err
	}
	held, err := j.hold(ctx)
	if err != nil {
		return err
	}
	if err := s.bucket.Delete(ctx, runsPrefix+id); err != nil {
		return errors.Join(err, held.Close())
	}
	s.journals.Delete(id)
	_ = os.Remove(filepath.Join(s.journalCopies(), j.name)) // there may be none
	objects, err := s.bucket.List(ctx, j.prefix())
	if err != nil {
		return err
	}
	return s.bucket.Delete(ctx, keysOf(objects)...)
}

func (s *bucketStore) RunDir(id string) string {
	tmp, _ := s.cache.blobs.lease.dir() // a holder has it already
	return filepath.Join(cmp.Or(tmp, s.cache.tmpDir()), "run-"+id)
}

func (s *bucketStore) fileKey(ctx context.Context, id, name string) (string, error) {
	known, _ := s.journals.Load(id)
	j, ok := known.(*SharedJournal)
	if !ok {
		var err error
		if j, err = s.journal(ctx, id); err != nil {
			return "", err
		}
	}
	return j.prefix() + "file-" + path.Base(name), nil
}

func (s *bucketStore) PutRunFile(ctx context.Context, id, name string, content *io.SectionReader) error {
	key, err := s.fileKey(ctx, id, name)
	if err != nil {
		return err
	}
	return s.bucket.Put(ctx, key, content)
}

func (s *bucketStore) ReadRunFile(ctx context.Context, id, name string) ([]byte, error) {
	key, err := s.fileKey(ctx, id, name)
	if err != nil {
		return nil, err
	}
	data, _, err := s.bucket.Get(ctx, key)
	return data, err
}

func (s *bucketStore) RemoveRunFile(ctx context.Context, id, name string) error {
	key, err := s.fileKey(ctx, id, name)
	if err != nil {
		return err
	}
	return s.bucket.Delete(ctx, key)
}
