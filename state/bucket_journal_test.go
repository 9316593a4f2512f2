package state_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/memorys3"
	"github.com/belay-run/belay/state"
)

// inMemory runs a test with an empty bucket, and a clock that jumps ahead whenever all are waiting.
func inMemory(t *testing.T, name string, test func(t *testing.T, s3 *memorys3.Server)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) { test(t, memorys3.New(t)) })
	})
}

// machine is a store whose link to the bucket can be cut.
type machine struct {
	*state.Store
	cut atomic.Bool
}

func newMachine(t *testing.T, s3 *memorys3.Server) *machine {
	m := new(machine)
	m.Store = s3.OpenThrough(func(w http.ResponseWriter, r *http.Request) {
		if m.cut.Load() {
			memorys3.Refuse(w)
			return
		}
		s3.ServeHTTP(w, r)
	}, t.TempDir())
	return m
}

func number(n int) json.RawMessage { return json.RawMessage(strconv.Itoa(n)) }

// createRun makes the run r with some records, and returns it held.
func createRun(t *testing.T, store *state.Store, records int) state.Journal {
	t.Helper()
	journal, _, err := store.CreateRun(t.Context(), "r", "first", number(1))
	testbed.Check(t, err)
	for n := 2; n <= records; n++ {
		_, err := journal.Append(t.Context(), "more", number(n))
		testbed.Check(t, err)
	}
	return journal
}

// dataOf returns the data of all records of the run r, with spaces between.
func dataOf(t *testing.T, store *state.Store) string {
	t.Helper()
	records, err := store.ReadRun(t.Context(), "r")
	testbed.Check(t, err)
	var data []string
	for _, record := range records {
		data = append(data, string(record.Data))
	}
	return strings.Join(data, " ")
}

func share(t *testing.T, store *state.Store) *state.SharedJournal {
	t.Helper()
	journal, err := store.ShareRun(t.Context(), "r")
	testbed.Check(t, err)
	return journal
}

func TestContractOfABucketInMemory(t *testing.T) {
	for name, test := range map[string]func(*testing.T, place){
		"Blobs":            func(t *testing.T, p place) { testBlobs(t, p.open().Blobs()) },
		"OneHolderAtATime": testOneHolder,
		"RunFiles":         testRunFiles,
		"Collect":          testCollect,
	} {
		inMemory(t, name, func(t *testing.T, s3 *memorys3.Server) { test(t, place{open: s3.Open}) })
	}
}

func TestSharedJournal(t *testing.T) {
	inMemory(t, "a number goes to its first writer", func(t *testing.T, s3 *memorys3.Server) {
		testbed.Check(t, createRun(t, s3.Open(), 1).Close())
		first, second := share(t, s3.Open()), share(t, s3.Open())
		_, err := first.AppendAt(t.Context(), 2, "more", number(20))
		testbed.Check(t, err)
		_, err = second.AppendAt(t.Context(), 2, "more", number(21))
		testbed.WantErr(t, err, state.ErrRunHeld)
		missed, err := second.After(t.Context(), 1)
		testbed.Check(t, err)
		testbed.Equal(t, "what the second writer reads", string(missed[0].Data), "20")
		testbed.Equal(t, "the journal", dataOf(t, s3.Open()), "1 20")
	})

	inMemory(t, "a write whose answer is lost counts once", func(t *testing.T, s3 *memorys3.Server) {
		var tried sync.Map
		store := s3.OpenThrough(func(w http.ResponseWriter, r *http.Request) {
			if r.Method != http.MethodPut {
				s3.ServeHTTP(w, r)
				return
			}
			if _, again := tried.LoadOrStore(memorys3.Key(r), true); again {
				s3.ServeHTTP(w, r)
				return
			}
			s3.ServeHTTP(httptest.NewRecorder(), r)
			w.WriteHeader(http.StatusServiceUnavailable)
		}, t.TempDir())
		testbed.Check(t, createRun(t, store, 4).Close())
		testbed.Equal(t, "the journal", dataOf(t, s3.Open()), "1 2 3 4")
	})

	inMemory(t, "a writer of a removed run cannot add to its namesake", func(t *testing.T, s3 *memorys3.Server) {
		owner := s3.Open()
		testbed.Check(t, createRun(t, owner, 1).Close())
		stale := share(t, s3.Open())
		testbed.Check(t, owner.RemoveRun(t.Context(), "r"))
		time.Sleep(time.Second)
		testbed.Check(t, createRun(t, owner, 1).Close())
		_, _ = stale.AppendAt(t.Context(), 2, "more", number(2)) // it may go where nobody reads
		testbed.Equal(t, "the new journal", dataOf(t, s3.Open()), "1")
	})

	inMemory(t, "writers that race lose no record, and leave no gap", func(t *testing.T, s3 *memorys3.Server) {
		const writers, each = 4, 15
		testbed.Check(t, createRun(t, s3.Open(), 1).Close())
		var group sync.WaitGroup
		var written sync.Map
		for writer := range writers {
			journal := share(t, s3.Open())
			group.Go(func() {
				for n, seq := 0, 2; n < each; seq++ {
					data := number(100*(writer+1) + n)
					runtime.Gosched()
					_, err := journal.AppendAt(t.Context(), seq, "more", data)
					if err == nil {
						written.Store(seq, string(data))
						n++
					} else if !errors.Is(err, state.ErrRunHeld) {
						t.Error(err)
						return
					}
				}
			})
		}
		group.Wait()
		data := strings.Fields(dataOf(t, s3.Open()))
		testbed.Equal(t, "records", len(data), 1+writers*each)
		for i := 1; i < len(data); i++ {
			want, _ := written.Load(i + 1)
			testbed.Equal(t, fmt.Sprint("record ", i+1), any(data[i]), want)
		}
	})
}

func TestHolderThatIsCutOff(t *testing.T) {
	for _, c := range []struct {
		name      string
		silence   time.Duration
		takenOver bool
		held      bool
	}{
		{name: "briefly", silence: 8 * time.Second, held: true},
		{name: "for long, and nobody takes over", silence: time.Minute},
		{name: "for long, and another takes over", silence: 17 * time.Second, takenOver: true},
		{name: "just as another wants the run", takenOver: true, held: true},
	} {
		inMemory(t, c.name, func(t *testing.T, s3 *memorys3.Server) {
			first, second := newMachine(t, s3), s3.Open()
			journal := createRun(t, first.Store, 2)
			first.cut.Store(true)
			cutAt := time.Now()
			time.Sleep(c.silence)
			held, err := second.RunHeld(t.Context(), "r")
			testbed.Check(t, err)
			testbed.Equal(t, "held", held, c.held)
			if c.takenOver {
				_, _, err := second.HoldRun(t.Context(), "r")
				testbed.Check(t, err)
				testbed.Equal(t, "the holder had its 15 seconds", time.Since(cutAt) >= 15*time.Second, true)
			}

			first.cut.Store(false)
			_, err = journal.Append(t.Context(), "more", number(3))
			want := "1 2 3"
			if c.takenOver {
				testbed.WantErr(t, err, state.ErrRunHeld, "another has taken run r over")
				want = "1 2"
			} else {
				testbed.Check(t, err)
			}
			testbed.Check(t, journal.Close())
			testbed.Equal(t, "the journal", dataOf(t, second), want)
			held, err = second.RunHeld(t.Context(), "r")
			testbed.Check(t, err)
			testbed.Equal(t, "held once the first has let go", held, c.takenOver)
		})
	}
}

func TestNoAppendFollowsOneThatFailed(t *testing.T) {
	inMemory(t, "in a bucket", func(t *testing.T, s3 *memorys3.Server) {
		m := newMachine(t, s3)
		journal := createRun(t, m.Store, 1)
		for _, cut := range []bool{true, false} {
			m.cut.Store(cut)
			_, err := journal.Append(t.Context(), "more", number(2))
			testbed.WantErr(t, err, container.ErrUnavailable)
		}
		testbed.Equal(t, "the journal", dataOf(t, m.Store), "1")
	})
}

func TestDamagedJournalInABucket(t *testing.T) {
	for _, c := range []struct {
		name string
		// damage gets the keys of the records, from the first.
		damage func(s3 *memorys3.Server, keys []string)
		sound  int
		want   string
	}{
		{name: "a missing record", sound: 2, want: "record 3 is damaged: it is missing",
			damage: func(s3 *memorys3.Server, keys []string) { s3.Delete(keys[2]) }},
		{name: "an empty record", sound: 2, want: "record 3 is damaged",
			damage: func(s3 *memorys3.Server, keys []string) { s3.Set(keys[2], nil) }},
		{name: "a record in another's place", sound: 1, want: "record 4 stands in its place",
			damage: func(s3 *memorys3.Server, keys []string) { s3.Set(keys[1], s3.Get(keys[3])) }},
		{name: "a last record that is cut short", sound: 4, want: "record 5 is damaged: its checksum is wrong",
			damage: func(s3 *memorys3.Server, keys []string) { s3.Set(keys[4], s3.Get(keys[4])[:20]) }},
		{name: "a first record that is cut short", want: "runs/r: record 1 is damaged",
			damage: func(s3 *memorys3.Server, keys []string) { s3.Set(keys[0], s3.Get(keys[0])[:20]) }},
	} {
		inMemory(t, c.name, func(t *testing.T, s3 *memorys3.Server) {
			testbed.Check(t, createRun(t, s3.Open(), 5).Close())
			c.damage(s3, append(s3.Keys("runs/"), s3.Keys("journals/")...))
			reader := s3.Open()
			// A process that looks again, as gc and the page do, must not take the sound part for the whole.
			for range 2 {
				records, err := reader.ReadRun(t.Context(), "r")
				testbed.WantErr(t, err, state.ErrDamaged, c.want)
				testbed.Equal(t, "sound records", len(records), c.sound)
			}
			_, _, err := reader.HoldRun(t.Context(), "r")
			testbed.WantErr(t, err, state.ErrDamaged, c.want)
			testbed.Check(t, reader.RemoveRun(t.Context(), "r"))
		})
	}
}

func TestGapIsFoundAfterTheRunWasJoined(t *testing.T) {
	inMemory(t, "by ReadRun", func(t *testing.T, s3 *memorys3.Server) {
		testbed.Check(t, createRun(t, s3.Open(), 5).Close())
		s3.Delete(s3.Keys("journals/")[1])
		reader := s3.Open()
		_, _ = reader.ShareRun(t.Context(), "r") // which does not look beyond a gap
		_, err := reader.ReadRun(t.Context(), "r")
		testbed.WantErr(t, err, state.ErrDamaged, "record 3")
	})
}

func TestCachedCopyOfAJournal(t *testing.T) {
	inMemory(t, "saves requests, and does no harm when it is damaged", func(t *testing.T, s3 *memorys3.Server) {
		writer, home := s3.Open(), t.TempDir()
		testbed.Check(t, createRun(t, writer, 40).Close())
		want := dataOf(t, writer)
		var requests atomic.Int32
		read := func() (store *state.Store) {
			store = s3.OpenThrough(func(w http.ResponseWriter, r *http.Request) {
				requests.Add(1)
				s3.ServeHTTP(w, r)
			}, home)
			requests.Store(0)
			testbed.Equal(t, "the journal", dataOf(t, store), want)
			return store
		}
		read()
		store := read()
		testbed.Equal(t, "requests with a copy", requests.Load(), 3)

		copies, err := filepath.Glob(filepath.Join(store.Dir(), "cache", "journals-v1", "*"))
		testbed.Check(t, err)
		text, err := os.ReadFile(copies[0])
		testbed.Check(t, err)
		damaged := strings.Replace(string(text), `"data":20`, `"data":99`, 1)
		testbed.Equal(t, "the copy has record 20", damaged != string(text), true)
		testbed.Check(t, os.WriteFile(copies[0], []byte(damaged), 0o600))
		read()
	})
}
