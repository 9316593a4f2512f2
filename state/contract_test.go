package state_test

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	mathrand "math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
)

// place is where a store is kept.
type place struct {
	// open returns the store as another process would have it.
	open func() *state.Store
	// dir has its blobs as files.
	dir string
}

// testContract is what every kind of store must do.
func testContract(t *testing.T, newPlace func(*testing.T) place) {
	for name, test := range map[string]func(*testing.T, place){
		"Blobs": func(t *testing.T, p place) { testBlobs(t, p.open().Blobs()) }, "LargeBlob": testLargeBlob, "Damage": testDamage,
		"OneHolderAtATime": testOneHolder, "RunFiles": testRunFiles, "Collect": testCollect, "CollectBesideWriters": testCollectBesideWriters,
	} {
		t.Run(name, func(t *testing.T) { test(t, newPlace(t)) })
	}
}

func TestContractOfADirectory(t *testing.T) {
	testContract(t, func(t *testing.T) place {
		dir := t.TempDir()
		return place{dir: dir, open: func() *state.Store {
			store, err := state.Open(dir)
			testbed.Check(t, err)
			t.Cleanup(func() { testbed.Check(t, store.Close()) })
			return store
		}}
	})
}

func TestMemoryBlobs(t *testing.T) { testBlobs(t, state.NewMemoryBlobs()) }

func put(t *testing.T, store *state.Store, text string) digest.Digest {
	t.Helper()
	d, err := store.Blobs().Put(t.Context(), strings.NewReader(text))
	testbed.Check(t, err)
	return d
}

func testBlobs(t *testing.T, blobs state.Blobs) {
	ctx := t.Context()
	for _, content := range []string{"", "content", "content"} {
		d, err := blobs.Put(ctx, strings.NewReader(content))
		testbed.Check(t, err)
		data, err := state.ReadBlob(ctx, blobs, d, 100)
		if err != nil || string(data) != content || d != digest.FromString(content) {
			t.Errorf("put %q as %s, read %q, %v", content, d, data, err)
		}
	}
	_, err := state.ReadBlob(ctx, blobs, digest.FromString("content"), 3)
	testbed.WantErr(t, err, state.ErrDamaged, "longer")

	broken := errors.New("broken")
	_, err = blobs.Put(ctx, io.MultiReader(strings.NewReader("half"), iotest.ErrReader(broken)))
	testbed.WantErr(t, err, broken)
	if has, err := blobs.Has(ctx, digest.FromString("half")); has || err != nil {
		t.Errorf("after a failed Put, Has = %v, %v", has, err)
	}
	for _, d := range []digest.Digest{digest.FromString("half"), "sha256:../../format", ""} {
		_, err := blobs.Open(ctx, d)
		testbed.WantErr(t, err, state.ErrNotFound, string(d))
	}
}

func testLargeBlob(t *testing.T, p place) {
	for _, size := range []int{0, 40<<20 + 1} {
		content := make([]byte, size)
		_, _ = rand.Read(content)
		data, err := state.ReadBlob(t.Context(), p.open().Blobs(), put(t, p.open(), string(content)), 1<<30)
		testbed.Check(t, err)
		testbed.Equal(t, "another process reads the same", bytes.Equal(data, content), true)
	}
}

func testDamage(t *testing.T, p place) {
	store, ctx := p.open(), t.Context()
	d := put(t, store, "content")
	file := filepath.Join("blobs", "sha256", d.Encoded())
	damage := func() {
		testbed.Check(t, os.WriteFile(filepath.Join(p.dir, file), []byte("contenT"), 0o600))
		for _, reader := range []*state.Store{p.open(), store.Uncached()} {
			_, err := state.ReadBlob(ctx, reader.Blobs(), d, 100)
			testbed.WantErr(t, err, state.ErrDamaged, file)
		}
	}
	damage()
	_, err := state.ReadBlob(ctx, store.Uncached().Blobs(), put(t, store, "content"), 100)
	testbed.Check(t, err)

	damage()
	_, err = store.Quarantine(ctx, d)
	has, failed := store.Blobs().Has(ctx, d)
	testbed.Check(t, errors.Join(err, failed))
	testbed.Equal(t, "it is there after quarantine", has, false)
}

func testOneHolder(t *testing.T, p place) {
	first, second, ctx := p.open(), p.open(), t.Context()
	journal, _, err := first.CreateRun(ctx, "r", "first", json.RawMessage("1"))
	testbed.Check(t, err)
	for range 50 {
		_, err = journal.Append(ctx, "more", json.RawMessage(`{"a": "<b>"}`))
		testbed.Check(t, err)
	}
	_, _, err = second.HoldRun(ctx, "r")
	testbed.WantErr(t, err, state.ErrRunHeld)
	testbed.WantErr(t, second.RemoveRun(ctx, "r"), state.ErrRunHeld)
	_, _, err = second.CreateRun(ctx, "r", "first", json.RawMessage("1"))
	testbed.WantErr(t, err, state.ErrRunExists)
	held, err := second.RunHeld(ctx, "r")
	testbed.Check(t, errors.Join(err, journal.Close()))
	testbed.Equal(t, "held", held, true)

	journal, records, err := second.HoldRun(ctx, "r")
	testbed.Check(t, err)
	last, err := journal.Append(ctx, "last", json.RawMessage("2"))
	testbed.Check(t, errors.Join(err, journal.Close()))
	testbed.Equal(t, "records", fmt.Sprintf("%d %s %d", len(records), records[50].Data, last.Seq), `51 {"a":"<b>"} 52`)
	records, err = first.ReadRun(ctx, "r")
	held, failed := first.RunHeld(ctx, "r")
	ids, unlisted := first.Runs(ctx)
	testbed.Check(t, errors.Join(err, failed, unlisted))
	testbed.Equal(t, "as the first sees it", fmt.Sprint(len(records), held, ids), "52 false [r]")

	testbed.Check(t, second.RemoveRun(ctx, "r"))
	_, err = first.ReadRun(ctx, "r")
	testbed.WantErr(t, err, state.ErrNoSuchRun)
	_, err = first.ReadRun(ctx, "../r")
	testbed.WantErr(t, err, state.ErrBadRunID)
	journal, _, err = second.CreateRun(ctx, "r", "anew", json.RawMessage("1"))
	testbed.Check(t, err)
	records, err = first.ReadRun(ctx, "r")
	testbed.Check(t, errors.Join(err, journal.Close()))
	testbed.Equal(t, "the records of another run with its ID", len(records), 1)
}

func testRunFiles(t *testing.T, p place) {
	first, second, ctx := p.open(), p.open(), t.Context()
	journal, _, err := first.CreateRun(ctx, "r", "first", json.RawMessage("1"))
	testbed.Check(t, err)
	defer journal.Close()
	testbed.Check(t, second.PutRunFile(ctx, "r", "note", io.NewSectionReader(strings.NewReader("text"), 1, 2)))
	data, err := first.ReadRunFile(ctx, "r", "note")
	testbed.Check(t, errors.Join(err, first.RemoveRunFile(ctx, "r", "note"), first.RemoveRunFile(ctx, "r", "note")))
	testbed.Equal(t, "the file", string(data), "ex")
	_, err = second.ReadRunFile(ctx, "r", "note")
	testbed.WantErr(t, err, fs.ErrNotExist)
}

func testCollect(t *testing.T, p place) {
	collector, other, ctx := p.open(), p.open(), t.Context()
	collect := func(opts state.CollectOptions, marked digest.Digest) (removed string) {
		blobs, err := collector.Collect(ctx, opts, func(keep func(digest.Digest)) error { keep(marked); return nil })
		testbed.Check(t, err)
		for _, blob := range blobs {
			removed += string(blob.Digest)
		}
		return removed
	}
	marked, found, garbage := put(t, other, "marked"), put(t, other, "found"), put(t, other, "garbage")
	testbed.Equal(t, "while their writer is open", collect(state.CollectOptions{}, ""), "")

	testbed.Check(t, other.Close())
	_, err := other.Blobs().Has(ctx, found)
	testbed.Check(t, err)
	testbed.WriteFiles(t, collector.Dir(), map[string]string{"tmp/dead/pins": garbage.String()})
	_, err = collector.Collect(ctx, state.CollectOptions{DryRun: true}, func(func(digest.Digest)) error { return os.ErrInvalid })
	testbed.WantErr(t, err, os.ErrInvalid)
	testbed.Equal(t, "in a dry run", collect(state.CollectOptions{DryRun: true}, marked), garbage.String())
	testbed.Equal(t, "for real", collect(state.CollectOptions{}, marked), garbage.String())
	testbed.Equal(t, "again", collect(state.CollectOptions{}, marked), "")
	if _, err := os.Stat(filepath.Join(collector.Dir(), "tmp", "dead")); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a dead process's directory is left: %v", err)
	}
	testbed.Check(t, other.Close())
	testbed.Equal(t, "once it is closed", collect(state.CollectOptions{}, marked), found.String())
}

// testCollectBesideWriters has them keep taking up what is garbage at that moment.
func testCollectBesideWriters(t *testing.T, p place) {
	var over atomic.Bool
	var collecting, writing sync.WaitGroup
	var removed int
	collector, ctx := p.open(), t.Context()
	collecting.Go(func() {
		for !over.Load() {
			blobs, err := collector.Collect(ctx, state.CollectOptions{}, func(func(digest.Digest)) error { return nil })
			if removed += len(blobs); err != nil {
				t.Error(err)
			}
		}
	})
	for i := range 3 {
		store, text := p.open(), fmt.Sprint("blob ", i)
		writing.Go(func() {
			for range 40 {
				has, err := store.Blobs().Has(ctx, digest.FromString(text))
				if !has && err == nil {
					_, err = store.Blobs().Put(ctx, strings.NewReader(text))
				}
				time.Sleep(mathrand.N(20 * time.Millisecond))
				_, lost := state.ReadBlob(ctx, store.Uncached().Blobs(), digest.FromString(text), 100)
				if err := errors.Join(err, lost, store.Close()); err != nil {
					t.Error(err)
				}
				time.Sleep(mathrand.N(40 * time.Millisecond))
			}
		})
	}
	writing.Wait()
	over.Store(true)
	collecting.Wait()
	testbed.Equal(t, "something was collected meanwhile", removed > 0, true)
}
