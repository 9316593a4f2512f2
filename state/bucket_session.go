package state

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/opencontainers/go-digest"
	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/bucket"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/dirlock"
	"github.com/belay-run/belay/internal/fault"
)

const (
	sessionsPrefix = "sessions/"
	// A session is renewed each beat. Others take it for dead after sessionLife, and it stops trusting itself before that.
	beatInterval, sessionTrust, sessionLife = 3 * time.Second, 10 * time.Second, 15 * time.Second
	pollInterval                            = 200 * time.Millisecond
)

// presence is a session's object. It is a stored format.
type presence struct {
	Version int `json:"version"`
	// Beat makes each one differ from the last.
	Beat int `json:"beat"`
	// Seen is the last collection that it knows of, and Keep has those of that one's blobs that it needs.
	Seen string          `json:"seen,omitempty"`
	Keep []digest.Digest `json:"keep,omitempty"`
}

// session is a writer's sign of life in a bucket, on which its holds and its pins depend.
// It begins with the first write. It has the name of its lease in the cache, so that
// its own machine can tell at once that it has died.
type session struct {
	bucket *bucket.Bucket
	cache  *dirStore

	// beating guards these, and is held through a beat.
	beating  sync.Mutex
	id       string
	presence presence
	stop     func()

	mu      sync.Mutex
	renewed time.Time
	// lapses counts the times that others may have taken it for dead.
	lapses int
	// broken is set if its pins may have been passed over.
	broken error
	// pinned is true for the blobs that are known to be in the bucket.
	pinned map[digest.Digest]bool
	// condemned has the blobs that a collection may be removing.
	condemned map[digest.Digest]bool
}

// ensure returns once the session is sure to count as alive for a while, with how often it has lapsed.
func (s *session) ensure(ctx context.Context) (lapses int, err error) {
	for ; err == nil; err = s.beat(ctx, false) {
		s.mu.Lock()
		lapses, broken, fresh := s.lapses, s.broken, s.fresh()
		s.mu.Unlock()
		if fresh || broken != nil {
			return lapses, broken
		}
	}
	return 0, err
}

// fresh goes by both clocks, since the steady one stands still while the machine sleeps. The caller holds mu.
func (s *session) fresh() bool {
	return time.Since(s.renewed) < sessionTrust && time.Since(s.renewed.Round(0)) < sessionTrust
}

func (s *session) name(ctx context.Context) (string, error) {
	_, err := s.ensure(ctx)
	s.beating.Lock()
	defer s.beating.Unlock()
	return s.id, err
}

func (s *session) begin(ctx context.Context) error {
	lease, err := s.cache.blobs.lease.dir()
	if err == nil {
		err = checkConditionalWrites(ctx, s.bucket)
	}
	if err != nil {
		return err
	}
	s.id, s.presence = s.machine()+"-"+filepath.Base(lease), presence{Version: 1}
	life, end := context.WithCancel(context.WithoutCancel(ctx))
	var beats sync.WaitGroup
	beats.Go(func() {
		for ctxio.Sleep(life, beatInterval) == nil {
			_ = s.beat(life, true) // ensure reports on it, when it matters
		}
	})
	s.stop = func() { end(); beats.Wait() }
	return nil
}

// machine tells this cache from others, even copies of it: only here do its locks show.
func (s *session) machine() string {
	host, _ := os.Hostname()
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // only Linux has it
	var st unix.Stat_t
	_ = unix.Stat(s.cache.dir, &st)
	return digest.FromString(fmt.Sprint(host, string(boot), st.Dev, st.Ino)).Encoded()[:16]
}

// beat renews the session, and then looks for a collection. One that begins later will find the session.
func (s *session) beat(ctx context.Context, evenIfFresh bool) error {
	s.beating.Lock()
	defer s.beating.Unlock()
	s.mu.Lock()
	fresh := s.fresh()
	s.mu.Unlock()
	if fresh && !evenIfFresh {
		return nil
	}
	if s.id == "" {
		if err := s.begin(ctx); err != nil {
			return err
		}
	}
	began := time.Now()
	if err := s.announce(ctx); err != nil {
		return err
	}
	c, _, err := readCollection(ctx, s.bucket)
	if err != nil {
		return err
	}
	active, news := !c.Done, c.ID != s.presence.Seen
	if active {
		if active, _, err = s.alive(ctx, c.Session); err != nil {
			return err
		}
	}
	var condemned map[digest.Digest]bool
	if active && news {
		if condemned, err = c.blobs(ctx, s.bucket); err != nil {
			return err
		}
	}
	s.mu.Lock()
	if !s.renewed.IsZero() && !s.fresh() {
		if s.lapses++; news && len(s.pinned) > 0 {
			s.broken = fault.Newf(container.ErrUnavailable, "this process was out of touch with the bucket while gc ran, which may have taken its uncommitted blobs; try again")
		}
	}
	if news {
		s.presence.Seen, s.presence.Keep = c.ID, nil
		for d := range s.pinned {
			if condemned[d] {
				s.presence.Keep = append(s.presence.Keep, d)
				delete(condemned, d)
			}
		}
	}
	if s.renewed = began; news || !active {
		s.condemned = condemned
	}
	s.mu.Unlock()
	if active && news {
		return s.announce(ctx)
	}
	return nil
}

func (s *session) announce(ctx context.Context) error {
	s.presence.Beat++
	data, _ := json.Marshal(s.presence) // plain data
	return s.bucket.PutBytes(ctx, sessionsPrefix+s.id, data)
}

// alive reports whether a session still counts, with what it last said.
func (s *session) alive(ctx context.Context, id string) (_ bool, last presence, err error) {
	if id == "" || s.diedHere(id) {
		return false, last, nil
	}
	data, found, err := s.bucket.Get(ctx, sessionsPrefix+id)
	if errors.Is(err, fs.ErrNotExist) {
		return false, last, nil
	}
	_ = json.Unmarshal(data, &last) // one that cannot be read has seen nothing
	return err == nil && s.bucket.Age(found.Modified) < sessionLife, last, err
}

func (s *session) diedHere(id string) bool {
	lease, here := strings.CutPrefix(id, s.machine()+"-")
	if !here {
		return false
	}
	taken, err := dirlock.TryTake(filepath.Join(s.cache.tmpDir(), filepath.Base(lease)))
	if err == nil {
		_ = taken.Close()
	}
	return !errors.Is(err, dirlock.ErrInUse)
}

// pin keeps a blob, present or about to be, from collections. It reports whether the blob is known to be there.
func (s *session) pin(ctx context.Context, d digest.Digest) (known bool, err error) {
	for {
		if _, err := s.ensure(ctx); err != nil {
			return false, err
		}
		s.mu.Lock()
		known, free := s.pinned[d], !s.condemned[d]
		if s.pinned == nil {
			s.pinned = map[digest.Digest]bool{}
		}
		if free {
			s.pinned[d] = known
		}
		s.mu.Unlock()
		if free {
			return known, nil
		}
		if err := ctxio.Sleep(ctx, pollInterval); err != nil {
			return false, err
		}
		if err := s.beat(ctx, true); err != nil {
			return false, err
		}
	}
}

// found notes whether a blob is there, if it is pinned.
func (s *session) found(d digest.Digest, present bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, pinned := s.pinned[d]; pinned {
		s.pinned[d] = present
	}
}

// close lets a new session begin.
func (s *session) close() error {
	if s.stop == nil {
		return nil
	}
	s.stop()
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Second)
	defer cancel()
	_ = s.bucket.Delete(ctx, sessionsPrefix+s.id) // or it lapses
	s.id, s.stop, s.renewed, s.broken, s.pinned, s.condemned = "", nil, time.Time{}, nil, nil, nil
	return nil
}
