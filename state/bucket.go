package state

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"sync"

	"github.com/opencontainers/go-digest"
	"golang.org/x/sync/singleflight"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/bucket"
	"github.com/belay-run/belay/internal/fault"
)

const formatKey = "format"

// bucketStore is the driver for a bucket.
type bucketStore struct {
	bucket  *bucket.Bucket
	cache   *dirStore
	session *session
	// uncached reads all from the bucket.
	uncached bool

	downloads singleflight.Group
	// journals has a *SharedJournal for each run that has been read.
	journals sync.Map
}

// OpenBucket opens the store at a URL such as s3://bucket/prefix, creating it if needed; the bucket
// must exist. Its cache is below the state directory home. The server, region and credentials
// are those of AWS's variables and files. A server that lacks conditional writes is refused at the first write.
func OpenBucket(ctx context.Context, url, home string) (*Store, error) {
	b, err := bucket.Open(url)
	if err != nil {
		return nil, err
	}
	text, _, err := b.Get(ctx, formatKey)
	if err == nil {
		err = checkMarker(text, b.URL(formatKey))
	}
	s := new(Store)
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		s.home, err = openDir(home)
	}
	if err == nil {
		s.local, err = openDir(filepath.Join(s.home.dir, "buckets", digest.FromString(b.Endpoint() + " " + b.URL("")).Encoded()[:16]))
	}
	if err != nil {
		b.Close()
		return nil, fmt.Errorf("open the store %s: %w", url, err)
	}
	s.driver = &bucketStore{bucket: b, cache: s.local, session: &session{bucket: b, cache: s.local}}
	return s, nil
}

// WarnOfOutages has warn called, on any goroutine, when requests wait for a bucket's server. Call it before the store is in use.
func (s *Store) WarnOfOutages(warn func(message string)) {
	if b, ok := s.driver.(*bucketStore); ok {
		b.bucket.Warn = warn
	}
}

// Uncached returns the store as seen without this machine's copies, for checking it. It needs no Close of its own.
func (s *Store) Uncached() *Store {
	b, ok := s.driver.(*bucketStore)
	if !ok {
		return s
	}
	return &Store{s.local, s.home, &bucketStore{bucket: b.bucket, cache: b.cache, session: b.session, uncached: true}}
}

// checkConditionalWrites also marks a new store. Some servers take a condition, and write whatever it says.
func checkConditionalWrites(ctx context.Context, b *bucket.Bucket) error {
	refuses := func(etag string) (bool, error) {
		_, err := b.Swap(ctx, formatKey, etag, []byte(formatMarker))
		if errors.Is(err, bucket.ErrPrecondition) {
			return true, nil
		}
		return false, err
	}
	sound, err := refuses(bucket.Absent)
	if !sound && err == nil { // the store may have been new
		sound, err = refuses(bucket.Absent)
	}
	if sound {
		sound, err = refuses("00000000000000000000000000000000")
	}
	if sound || err != nil && !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return fault.Newf(container.ErrInvalid, "the server at %s lacks conditional writes (If-None-Match and If-Match), without which two machines could commit one step; upgrade it, or use another", b.Endpoint())
}

func (s *bucketStore) Close() error {
	defer s.bucket.Close()
	return errors.Join(s.session.close(), s.cache.Close())
}
