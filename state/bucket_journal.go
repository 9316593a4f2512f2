package state

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/opencontainers/go-digest"
	"golang.org/x/sync/errgroup"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/bucket"
	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/internal/fault"
)

const runsPrefix, journalsPrefix = "runs/", "journals/"

// SharedJournal is a run's journal in a bucket, for writers that do not hold the
// run and agree among themselves on who may append what. It is safe for concurrent use.
//
// Each record is an object, written only if there is none of its number. The first is
// named for the run. The others are below the digest of that one, so that a writer who
// wakes up after the run was removed cannot add to another of the same ID.
type SharedJournal struct {
	store *bucketStore
	// id is the run's, and name is that digest.
	id, name string

	mu      sync.Mutex
	records []Record
	// err is what is wrong with the first record.
	err error
	// copied is how many records the cache has.
	copied int
	// last is the highest number that a listing has shown, or zero if there has been none.
	last int
}

// ShareRun returns a run's journal. The store must be Shared.
func (s *Store) ShareRun(ctx context.Context, id string) (*SharedJournal, error) {
	b, ok := s.driver.(*bucketStore)
	if !ok {
		return nil, fault.Newf(container.ErrInvalid, "workers share their runs through a bucket; give --store s3://BUCKET/PREFIX, or set BELAY_STORE")
	}
	j, err := b.journal(ctx, id)
	if err == nil {
		_, err = j.read(ctx, 0, false)
	}
	return j, err
}

func (s *bucketStore) journalCopies() string {
	return filepath.Join(s.cache.dir, "cache", "journals-v1")
}

// journal reads the run's first record, to see which run has that ID now.
func (s *bucketStore) journal(ctx context.Context, id string) (*SharedJournal, error) {
	if err := CheckRunID(id); err != nil {
		return nil, err
	}
	first, _, err := s.bucket.Get(ctx, runsPrefix+id)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fault.Newf(ErrNoSuchRun, "there is no run %s in %s", id, s.bucket.URL(""))
	} else if err != nil {
		return nil, err
	}
	return s.journalOf(id, first), nil
}

func (s *bucketStore) journalOf(id string, first []byte) *SharedJournal {
	name := digest.FromString(id + "\n" + string(first)).Encoded()[:32]
	if known, ok := s.journals.Load(id); ok && known.(*SharedJournal).name == name {
		return known.(*SharedJournal)
	}
	j := &SharedJournal{store: s, id: id, name: name}
	if j.err = j.add(first); j.err == nil && !s.uncached {
		// Only whole, checked records count, so a bad copy just ends early.
		rest, _ := os.ReadFile(filepath.Join(s.journalCopies(), name))
		copied, _, _ := decodeJournal(rest, 1)
		j.records = append(j.records, copied...)
	}
	j.copied = len(j.records)
	s.journals.Store(id, j)
	return j
}

func (j *SharedJournal) prefix() string { return journalsPrefix + j.name + "/" }

func (j *SharedJournal) key(seq int) string {
	if seq == 1 {
		return runsPrefix + j.id
	}
	return fmt.Sprintf("%s%010d", j.prefix(), seq)
}

// add takes the next record's object. The caller holds mu.
func (j *SharedJournal) add(line []byte) error {
	seq := len(j.records) + 1
	record, err := decodeRecord(bytes.TrimSuffix(line, []byte("\n")), seq)
	if err != nil {
		return fmt.Errorf("journal %s: %w", j.store.bucket.URL(j.key(seq)), err)
	}
	j.records = append(j.records, record)
	return nil
}

// After returns the records that follow the one numbered seq, as of now.
func (j *SharedJournal) After(ctx context.Context, seq int) ([]Record, error) {
	return j.read(ctx, seq, false)
}

// list finds the highest number that a record has. The caller holds mu.
func (j *SharedJournal) list(ctx context.Context) error {
	objects, err := j.store.bucket.List(ctx, j.prefix()+"0")
	if err != nil {
		return err
	}
	j.last = 1
	for _, o := range objects {
		seq, _ := strconv.Atoi(path.Base(o.Key)) // any other name counts as zero
		j.last = max(j.last, seq)
	}
	return nil
}

func (j *SharedJournal) listed() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.last > 0
}

// read looks for the next record until there is none. Only a listing shows one beyond a gap,
// and from then on each read reports that gap.
func (j *SharedJournal) read(ctx context.Context, after int, list bool) ([]Record, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	err := j.err
	if err == nil && list {
		err = j.list(ctx)
	}
	for width, more := 1, true; more && err == nil; width = min(2*width, 32) {
		more, err = j.fetch(ctx, min(max(width, j.last-len(j.records)), 32))
	}
	if err == nil && len(j.records) < j.last {
		err = fault.Newf(ErrDamaged, "journal %s: record %d is damaged: it is missing", j.store.bucket.URL(j.key(len(j.records)+1)), len(j.records)+1)
	}
	if len(j.records) > j.copied+j.copied/4+8 && !j.store.uncached {
		j.copy()
	}
	return slices.Clip(j.records[min(after, len(j.records)):]), err
}

// fetch asks for the next few records at once, and reports whether all were there.
func (j *SharedJournal) fetch(ctx context.Context, count int) (more bool, err error) {
	lines := make([][]byte, count)
	group, ctx := errgroup.WithContext(ctx)
	for i := range lines {
		group.Go(func() (err error) {
			if lines[i], _, err = j.store.bucket.Get(ctx, j.key(len(j.records)+1+i)); errors.Is(err, fs.ErrNotExist) {
				return nil
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return false, err
	}
	for _, line := range lines {
		if line == nil {
			return false, nil
		} else if err := j.add(line); err != nil {
			return false, err
		}
	}
	return true, nil
}

// copy saves all but the first record in the cache, if it can.
func (j *SharedJournal) copy() {
	j.copied = len(j.records)
	tmp, _ := j.store.cache.blobs.lease.dir()
	_ = os.MkdirAll(j.store.journalCopies(), 0o700)
	_ = durable.WriteFile(tmp, func(w io.Writer) (_ string, err error) {
		var text []byte
		for _, record := range j.records[1:] {
			line, _ := encodeRecord(record) // it was decoded
			text = append(text, line...)
		}
		_, err = w.Write(text)
		return filepath.Join(j.store.journalCopies(), j.name), err
	})
}

// AppendAt adds a record as number seq, which must be one more than that of a record that
// exists. If another has that number, it fails with ErrRunHeld. After any other error it may be there.
func (j *SharedJournal) AppendAt(ctx context.Context, seq int, recordType string, data json.RawMessage) (Record, error) {
	record := Record{Seq: seq, Time: time.Now().UTC(), Type: recordType, Data: data}
	line, err := encodeRecord(record)
	if err == nil {
		_, err = j.store.session.ensure(ctx) // its blobs are still pinned
	}
	if err != nil {
		return Record{}, err
	}
	_, err = j.store.bucket.Swap(ctx, j.key(seq), bucket.Absent, line)
	there := line
	if errors.Is(err, bucket.ErrPrecondition) {
		there, _, err = j.store.bucket.Get(ctx, j.key(seq))
	}
	if err != nil {
		return Record{}, fmt.Errorf("append to the journal: %w", err)
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if len(j.records) == seq-1 {
		_ = j.add(there) // the next read says so
	}
	if !bytes.Equal(there, line) {
		return Record{}, fault.Newf(ErrRunHeld, "another process has written to run %s", j.id)
	}
	return record, nil
}

// swap is Bucket.Swap for data that no other writer's equals.
func swap(ctx context.Context, b *bucket.Bucket, key, etag string, data []byte) (string, error) {
	etag, err := b.Swap(ctx, key, etag, data)
	if errors.Is(err, bucket.ErrPrecondition) {
		if there, found, _ := b.Get(ctx, key); bytes.Equal(there, data) {
			return found.ETag, nil
		}
	}
	return etag, err
}
