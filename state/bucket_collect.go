package state

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/bucket"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fault"
)

const (
	collectionKey, condemnedPrefix = "collection", "condemned/"
	// A session that has gone silent may only be stopped. For this long, what it may have put is spared.
	silenceGrace = time.Hour
)

// collection is the latest Collect. It is a stored format.
//
// A bucket has no lock for writers to wait on. So a collection publishes the blobs that it means to
// remove, and waits until each live session has answered with those that it needs. From then on, a
// session that wants one of the others waits for the end. Only then does it read the journals for good.
type collection struct {
	Version int    `json:"version"`
	ID      string `json:"id"`
	Session string `json:"session"`
	Done    bool   `json:"done,omitempty"`
}

func readCollection(ctx context.Context, b *bucket.Bucket) (c collection, etag string, err error) {
	data, found, err := b.Get(ctx, collectionKey)
	if errors.Is(err, fs.ErrNotExist) {
		return collection{Done: true}, bucket.Absent, nil
	}
	_ = json.Unmarshal(data, &c) // one that cannot be read has no session
	return c, found.ETag, err
}

func (c collection) write(ctx context.Context, b *bucket.Bucket, etag string) (string, error) {
	data, _ := json.Marshal(c) // plain data
	return swap(ctx, b, collectionKey, etag, data)
}

func (c collection) blobs(ctx context.Context, b *bucket.Bucket) (map[digest.Digest]bool, error) {
	text, _, err := b.Get(ctx, condemnedPrefix+c.ID)
	if errors.Is(err, fs.ErrNotExist) { // it has just ended
		return nil, nil
	}
	blobs := map[digest.Digest]bool{}
	for line := range strings.FieldsSeq(string(text)) {
		blobs[digest.Digest(line)] = true
	}
	return blobs, err
}

func (s *bucketStore) ListBlobs(ctx context.Context) (blobs []BlobInfo, err error) {
	objects, err := s.bucket.List(ctx, blobsPrefix)
	for _, o := range objects {
		if d := digestOf(o); d.Validate() == nil {
			blobs = append(blobs, BlobInfo{d, o.Size})
		}
	}
	return blobs, err
}

func digestOf(o bucket.Object) digest.Digest {
	return digest.NewDigestFromEncoded(digest.SHA256, path.Base(o.Key))
}

func (s *bucketStore) Collect(ctx context.Context, opts CollectOptions, mark func(keep func(digest.Digest)) error) (removed []BlobInfo, err error) {
	objects, err := s.bucket.List(ctx, blobsPrefix)
	if err != nil {
		return nil, err
	}
	kept := map[digest.Digest]bool{}
	keep := func(d digest.Digest) { kept[d] = true }
	isKept := func(o bucket.Object) bool { return kept[digestOf(o)] || digestOf(o).Validate() != nil }
	if err := mark(keep); err != nil {
		return nil, err
	}
	if objects = slices.DeleteFunc(objects, isKept); len(objects) > 0 {
		c, end, err := s.condemn(ctx, objects)
		if err != nil {
			return nil, err
		}
		defer end()
		lapses, err := s.session.ensure(ctx)
		if err != nil {
			return nil, err
		}
		silent, err := s.askSessions(ctx, c, keep)
		if err != nil {
			return nil, err
		}
		if err := mark(keep); err != nil {
			return nil, err
		}
		objects = slices.DeleteFunc(objects, func(o bucket.Object) bool { return isKept(o) || silent && s.bucket.Age(o.Modified) < silenceGrace })
		for batch := range slices.Chunk(objects, 64) {
			if err := s.removeBlobs(ctx, batch, lapses, opts); err != nil {
				return removed, err
			}
			for _, o := range batch {
				removed = append(removed, BlobInfo{digestOf(o), o.Size})
			}
		}
	}
	if opts.DryRun {
		return removed, nil
	}
	_, err = s.cache.Collect(ctx, opts, func(keep func(digest.Digest)) error {
		for d := range kept {
			if !opts.Cache {
				keep(d)
			}
		}
		return nil
	})
	return removed, errors.Join(err, s.removeOrphans(ctx, opts))
}

func (s *bucketStore) removeBlobs(ctx context.Context, objects []bucket.Object, lapses int, opts CollectOptions) error {
	if opts.DryRun {
		return nil
	}
	// Once writers take this collection for dead, it must remove no more.
	ctx, cancel := context.WithTimeout(ctx, sessionLife-sessionTrust)
	defer cancel()
	if now, err := s.session.ensure(ctx); err != nil || now != lapses {
		return fault.Newf(container.ErrUnavailable, "gc was out of touch with the bucket for too long, and has stopped; run it again")
	}
	return s.bucket.Delete(ctx, keysOf(objects)...)
}

func keysOf(objects []bucket.Object) (keys []string) {
	for _, o := range objects {
		keys = append(keys, o.Key)
	}
	return keys
}

// condemn publishes a collection, once any other has ended.
func (s *bucketStore) condemn(ctx context.Context, objects []bucket.Object) (c collection, end func(), err error) {
	c = collection{Version: 1, ID: rand.Text()}
	if c.Session, err = s.session.name(ctx); err != nil {
		return c, nil, err
	}
	var list []byte
	for _, o := range objects {
		list = fmt.Appendln(list, digestOf(o))
	}
	if err := s.bucket.PutBytes(ctx, condemnedPrefix+c.ID, list); err != nil {
		return c, nil, err
	}
	previous, etag, err := s.publish(ctx, c)
	if err != nil {
		return c, nil, err
	}
	return c, func() {
		ctx, ended := context.WithoutCancel(ctx), c
		ended.Done = true
		_, _ = ended.write(ctx, s.bucket, etag) // or it ends with the session
		_ = s.bucket.Delete(ctx, condemnedPrefix+c.ID, condemnedPrefix+cmp.Or(previous.ID, c.ID))
	}, nil
}

// publish makes c the latest collection, once the one before has ended or died. It returns that one, and c's ETag.
// After an error, c's list of blobs is removed.
func (s *bucketStore) publish(ctx context.Context, c collection) (previous collection, etag string, err error) {
	defer func() {
		if err != nil {
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 3*time.Second)
			defer cancel()
			_ = s.bucket.Delete(ctx, condemnedPrefix+c.ID) // or it stays, and nothing reads it
		}
	}()
	for {
		previous, etag, err = s.awaitCollection(ctx)
		if err != nil {
			return previous, "", err
		}
		etag, err = c.write(ctx, s.bucket, etag)
		if !errors.Is(err, bucket.ErrPrecondition) {
			return previous, etag, err
		}
	}
}

// awaitCollection returns the latest collection and its ETag, once that has ended or its session has died.
func (s *bucketStore) awaitCollection(ctx context.Context) (collection, string, error) {
	for {
		c, etag, err := readCollection(ctx, s.bucket)
		if err != nil || c.Done {
			return c, etag, err
		}
		alive, _, err := s.session.alive(ctx, c.Session)
		if err != nil || !alive {
			return c, etag, err
		}
		if err := ctxio.Sleep(ctx, pollInterval); err != nil {
			return c, "", err
		}
	}
}

// askSessions waits for each live one's answer to a collection. It reports whether any has gone silent of late.
func (s *bucketStore) askSessions(ctx context.Context, c collection, keep func(digest.Digest)) (silent bool, err error) {
	sessions, err := s.bucket.List(ctx, sessionsPrefix)
	if err != nil {
		return false, err
	}
	if err := s.session.beat(ctx, true); err != nil {
		return false, err
	}
	for _, o := range sessions {
		id := path.Base(o.Key)
		alive, last, err := s.session.alive(ctx, id)
		for ; alive && last.Seen != c.ID; alive, last, err = s.session.alive(ctx, id) {
			if err := ctxio.Sleep(ctx, pollInterval); err != nil {
				return false, err
			}
		}
		switch {
		case err != nil:
			return false, err
		case alive:
			for _, d := range last.Keep {
				keep(d)
			}
		case last.Version == 0 || s.bucket.Age(o.Modified) > silenceGrace: // it has ended, for sure
			_ = s.bucket.Delete(ctx, o.Key)
		default:
			silent = true
		}
	}
	return silent, nil
}

// removeOrphans removes what is left of the journals of runs that are gone: in the bucket, and in the cache.
func (s *bucketStore) removeOrphans(ctx context.Context, opts CollectOptions) error {
	objects, err := s.bucket.List(ctx, journalsPrefix) // first, so that a run which is made meanwhile has no record in it
	if err != nil {
		return err
	}
	live := map[string]bool{}
	if err := s.markRuns(ctx, live); err != nil {
		return err
	}
	// A run is held before it exists. One that is let go after this look at its holder exists by the next look at the runs.
	unsure := false
	for _, o := range objects {
		j := &SharedJournal{store: s, name: journalName(o)}
		if live[j.name] || o.Key != j.holderKey() {
			continue
		}
		unsure = true
		live[j.name], err = j.held(ctx)
		if err != nil {
			return err
		}
	}
	if unsure {
		if err := s.markRuns(ctx, live); err != nil {
			return err
		}
	}
	copies, _ := os.ReadDir(s.journalCopies()) // there may be none
	for _, entry := range copies {
		if !live[entry.Name()] || opts.Cache {
			_ = os.Remove(filepath.Join(s.journalCopies(), entry.Name()))
		}
	}
	orphans := slices.DeleteFunc(objects, func(o bucket.Object) bool { return live[journalName(o)] })
	return s.bucket.Delete(ctx, keysOf(orphans)...)
}

func journalName(o bucket.Object) string { return path.Base(path.Dir(o.Key)) }

// markRuns adds the name of each run's journal to live.
func (s *bucketStore) markRuns(ctx context.Context, live map[string]bool) error {
	ids, err := s.Runs(ctx)
	if err != nil {
		return err
	}
	for _, id := range ids {
		j, err := s.journal(ctx, id)
		if errors.Is(err, ErrNoSuchRun) {
			continue
		}
		if err != nil {
			return err
		}
		live[j.name] = true
	}
	return nil
}
