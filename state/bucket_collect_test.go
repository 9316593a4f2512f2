package state_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/memorys3"
	"github.com/belay-run/belay/state"
)

func markNone(func(digest.Digest)) error { return nil }

func keyOf(text string) string { return "blobs/sha256/" + digest.FromString(text).Encoded() }

// leave puts blobs in the bucket that no process needs.
func leave(s3 *memorys3.Server, texts ...string) {
	for _, text := range texts {
		s3.Set(keyOf(text), []byte(text))
	}
}

func inBucketNow(s3 *memorys3.Server, text string) bool { return len(s3.Keys(keyOf(text))) > 0 }

func collect(t *testing.T, store *state.Store, mark func(func(digest.Digest)) error) (removed int) {
	t.Helper()
	blobs, err := store.Collect(t.Context(), state.CollectOptions{}, mark)
	testbed.Check(t, err)
	return len(blobs)
}

func TestCollectionInABucket(t *testing.T) {
	inMemory(t, "keeps what is committed between its two looks", func(t *testing.T, s3 *memorys3.Server) {
		leave(s3, "late", "garbage")
		looks := 0
		removed := collect(t, s3.Open(), func(keep func(digest.Digest)) error {
			looks++
			if looks == 2 {
				keep(digest.FromString("late"))
			}
			return nil
		})
		testbed.Equal(t, "removed", removed, 1)
		testbed.Equal(t, "the late blob stays", inBucketNow(s3, "late"), true)
	})

	inMemory(t, "makes a writer wait for a blob that it is removing", func(t *testing.T, s3 *memorys3.Server) {
		leave(s3, "wanted")
		writer := s3.Open()
		var writing sync.WaitGroup
		looks := 0
		removed := collect(t, s3.Open(), func(func(digest.Digest)) error {
			looks++
			if looks == 2 {
				writing.Go(func() {
					has, err := writer.Blobs().Has(t.Context(), digest.FromString("wanted"))
					testbed.Equal(t, "what the writer finds", fmt.Sprint(has, err), "false <nil>")
				})
				synctest.Wait()
			}
			return nil
		})
		writing.Wait()
		testbed.Equal(t, "removed", removed, 1)
	})

	inMemory(t, "spares a silent writer's blobs for an hour", func(t *testing.T, s3 *memorys3.Server) {
		leave(s3, "old")
		time.Sleep(2 * time.Hour)
		writer, collector := newMachine(t, s3), s3.Open()
		journal := createRun(t, writer.Store, 1)
		put(t, writer.Store, "new")
		writer.cut.Store(true)
		testbed.Equal(t, "removed at first", collect(t, collector, markNone), 1)
		testbed.Equal(t, "the new blob stays", inBucketNow(s3, "new"), true)
		testbed.Check(t, collector.Close())
		time.Sleep(61 * time.Minute)
		testbed.Equal(t, "removed after an hour", collect(t, collector, markNone), 1)

		writer.cut.Store(false)
		_, err := journal.Append(t.Context(), "names the blob", number(2))
		testbed.WantErr(t, err, container.ErrUnavailable, "while gc ran")
	})

	inMemory(t, "stops once writers may have taken it for dead", func(t *testing.T, s3 *memorys3.Server) {
		leave(s3, "wanted")
		collector, writer := newMachine(t, s3), s3.Open()
		looks := 0
		_, err := collector.Collect(t.Context(), state.CollectOptions{}, func(func(digest.Digest)) error {
			looks++
			if looks == 2 {
				collector.cut.Store(true)
				put(t, writer, "wanted")
				collector.cut.Store(false)
			}
			return nil
		})
		testbed.WantErr(t, err, container.ErrUnavailable, "out of touch")
		testbed.Equal(t, "the writer's blob stays", inBucketNow(s3, "wanted"), true)
	})

	inMemory(t, "waits for another, and leaves nothing if it is stopped", func(t *testing.T, s3 *memorys3.Server) {
		leave(s3, "garbage")
		second, looks := s3.Open(), 0
		collect(t, s3.Open(), func(func(digest.Digest)) error {
			looks++
			if looks == 2 {
				ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
				defer cancel()
				_, err := second.Collect(ctx, state.CollectOptions{}, markNone)
				testbed.WantErr(t, err, context.DeadlineExceeded)
			}
			return nil
		})
		testbed.Equal(t, "lists of condemned blobs", len(s3.Keys("condemned/")), 0)
	})

	inMemory(t, "removes the journals of runs that are gone, and no other's", func(t *testing.T, s3 *memorys3.Server) {
		store := s3.Open()
		testbed.Check(t, createRun(t, store, 3).Close())
		s3.Delete("runs/r") // as a removal that is cut short leaves it
		time.Sleep(time.Second)
		testbed.Check(t, createRun(t, store, 2).Close())
		collect(t, s3.Open(), markNone)
		testbed.Equal(t, "a record and a holder are left", len(s3.Keys("journals/")), 2)
		testbed.Equal(t, "the journal", dataOf(t, s3.Open()), "1 2")
	})

	inMemory(t, "leaves a run that is being made its holder", func(t *testing.T, s3 *memorys3.Server) {
		collector := s3.Open()
		creator := s3.OpenThrough(func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPut && memorys3.Key(r) == "runs/r" {
				_, err := collector.Collect(t.Context(), state.CollectOptions{}, markNone)
				testbed.Equal(t, "the error of gc", err, nil)
			}
			s3.ServeHTTP(w, r)
		}, t.TempDir())
		createRun(t, creator, 1)
		_, _, err := collector.HoldRun(t.Context(), "r")
		testbed.WantErr(t, err, state.ErrRunHeld)
	})

	inMemory(t, "does not read the journals after a failure", func(t *testing.T, s3 *memorys3.Server) {
		collector := newMachine(t, s3)
		collector.cut.Store(true)
		_, err := collector.Collect(t.Context(), state.CollectOptions{}, func(func(digest.Digest)) error {
			t.Error("mark was called")
			return nil
		})
		testbed.WantErr(t, err, container.ErrUnavailable)
	})
}

// Whichever of its requests fails, a collection takes nothing that is needed, and the next one does its work.
func TestCollectionWithARequestThatFails(t *testing.T) {
	inMemory(t, "each in turn", func(t *testing.T, s3 *memorys3.Server) {
		writer := s3.Open()
		createRun(t, writer, 2)
		put(t, writer, "pinned")
		leave(s3, "marked")
		mark := func(keep func(digest.Digest)) error {
			keep(digest.FromString("marked"))
			return nil
		}
		var passes atomic.Int32
		passes.Store(-1)
		collector := s3.OpenThrough(func(w http.ResponseWriter, r *http.Request) {
			if passes.Add(-1) == -1 {
				memorys3.Refuse(w)
				return
			}
			s3.ServeHTTP(w, r)
		}, t.TempDir())

		failures := 0
		for failing, fired := int32(0), true; fired; failing++ {
			leave(s3, "garbage")
			passes.Store(failing)
			_, err := collector.Collect(t.Context(), state.CollectOptions{}, mark)
			fired = passes.Swap(-1) < 0
			if err != nil {
				testbed.WantErr(t, err, container.ErrUnavailable)
				failures++
			}
			testbed.Check(t, collector.Close())
			collect(t, collector, mark)
			testbed.Check(t, collector.Close())
			left := fmt.Sprint(inBucketNow(s3, "pinned"), inBucketNow(s3, "marked"), inBucketNow(s3, "garbage"))
			testbed.Equal(t, fmt.Sprint("pinned, marked and garbage after request ", failing), left, "true true false")
			testbed.Equal(t, "the run's second record and its holder", len(s3.Keys("journals/")), 2)
		}
		if failures < 10 {
			t.Errorf("only %d of the faults made a collection fail", failures)
		}
	})
}

// Writers keep taking up blobs that are garbage at that moment, while two collections take turns.
func TestCollectionsBesideWritersInABucket(t *testing.T) {
	for seed := range uint64(3) {
		inMemory(t, fmt.Sprint("seed ", seed), func(t *testing.T, s3 *memorys3.Server) {
			var over atomic.Bool
			var removed atomic.Int64
			var collecting, writing sync.WaitGroup
			for i := range uint64(2) {
				collector, random := s3.Open(), rand.New(rand.NewPCG(seed, i))
				pause := func(func(digest.Digest)) error {
					time.Sleep(time.Duration(random.Int64N(int64(2 * time.Second))))
					return t.Context().Err()
				}
				collecting.Go(func() {
					for !over.Load() {
						blobs, err := collector.Collect(t.Context(), state.CollectOptions{}, pause)
						testbed.Equal(t, "the error of gc", err, nil)
						removed.Add(int64(len(blobs)))
					}
				})
			}
			for i := range uint64(3) {
				writer, random := s3.Open(), rand.New(rand.NewPCG(seed, 10+i))
				writing.Go(func() {
					for range 6 {
						testbed.Equal(t, "the writer's error", useBlob(t.Context(), s3, writer, random), nil)
						time.Sleep(time.Duration(random.Int64N(int64(10 * time.Second))))
					}
				})
			}
			writing.Wait()
			over.Store(true)
			collecting.Wait()
			testbed.Equal(t, "something was collected meanwhile", removed.Load() > 0, true)
		})
	}
}

// useBlob finds or puts one of a few blobs, and makes sure that it stays until the store is closed.
func useBlob(ctx context.Context, s3 *memorys3.Server, store *state.Store, random *rand.Rand) error {
	text := fmt.Sprint("blob ", random.IntN(4))
	has, err := store.Blobs().Has(ctx, digest.FromString(text))
	if err != nil {
		return err
	}
	if !has {
		if _, err := store.Blobs().Put(ctx, strings.NewReader(text)); err != nil {
			return err
		}
	}
	time.Sleep(time.Duration(random.Int64N(int64(8 * time.Second))))
	if !inBucketNow(s3, text) {
		return errors.New(text + " was removed while a writer relied on it")
	}
	return store.Close()
}
