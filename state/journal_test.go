package state_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
)

// threeRecords returns a store with the run "r", and that run's journal file and its bytes.
func threeRecords(t testing.TB) (store *state.Store, file string, data []byte) {
	store = testbed.Store(t)
	journal, _, err := store.CreateRun(t.Context(), "r", "first", json.RawMessage(`{"text":"a @ b"}`))
	testbed.Check(t, err)
	for _, recordType := range []string{"second", "third"} {
		_, err := journal.Append(t.Context(), recordType, json.RawMessage("{\n}"))
		testbed.Check(t, err)
	}
	testbed.Check(t, journal.Close())
	file = filepath.Join(store.RunDir("r"), "journal")
	data, err = os.ReadFile(file)
	testbed.Check(t, err)
	return store, file, data
}

func TestTornTailIsDropped(t *testing.T) {
	store, file, data := threeRecords(t)
	last := bytes.LastIndexByte(data[:len(data)-1], '\n') + 1
	for cut := last; cut < len(data); cut++ {
		tails := [][]byte{data[:cut], slices.Concat(data[:cut], make([]byte, len(data)-cut))}
		if cut > last {
			tails = append(tails, slices.Concat(data[:last], make([]byte, cut-last), data[cut:]))
		}
		for _, torn := range tails {
			testbed.Check(t, os.WriteFile(file, torn, 0o600))
			journal, records, err := store.HoldRun(t.Context(), "r")
			testbed.Check(t, err)
			testbed.Equal(t, "records", len(records), 2)
			_, err = journal.Append(t.Context(), "again", json.RawMessage("1"))
			testbed.Check(t, errors.Join(err, journal.Close()))
			if records, err = store.ReadRun(t.Context(), "r"); err != nil || len(records) != 3 || records[2].Type != "again" {
				t.Fatalf("after %q: %v, %v", torn[last:], records, err)
			}
		}
	}
}

func TestEveryFlippedBitIsReported(t *testing.T) {
	store, file, data := threeRecords(t)
	for bit := range 8 * len(data) {
		flipped := slices.Clone(data)
		flipped[bit/8] ^= 1 << (bit % 8)
		testbed.Check(t, os.WriteFile(file, flipped, 0o600))
		if _, _, err := store.HoldRun(t.Context(), "r"); !errors.Is(err, state.ErrDamaged) {
			t.Fatalf("with %q: got %v", flipped, err)
		}
	}
}

func TestLostRecordIsReported(t *testing.T) {
	store, file, data := threeRecords(t)
	lines := bytes.SplitAfter(data, []byte("\n"))
	testbed.Check(t, os.WriteFile(file, slices.Concat(lines[0], lines[2]), 0o600))
	records, err := store.ReadRun(t.Context(), "r")
	testbed.WantErr(t, err, state.ErrDamaged, "record 2", file)
	testbed.Equal(t, "sound records", len(records), 1)
}
