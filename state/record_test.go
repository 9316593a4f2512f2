package state

import (
	"bytes"
	"encoding/json"
	"errors"
	"testing"

	"pgregory.net/rapid"
)

func journalOf(texts ...string) (data []byte, ends []int) {
	for i, text := range texts {
		raw, _ := json.Marshal(text)
		line, _ := encodeRecord(Record{Seq: i + 1, Type: "t", Data: raw})
		data = append(data, line...)
		ends = append(ends, len(data))
	}
	return data, ends
}

func FuzzJournal(f *testing.F) {
	data, _ := journalOf("a", "b\n")
	f.Add(data, false)
	f.Add([]byte(`{"v":1,"seq":1,"type":"t","data":{}}`), true)
	f.Fuzz(func(t *testing.T, data []byte, withChecksum bool) {
		if withChecksum {
			data = bytes.Join([][]byte{checksum(data), []byte(" "), data, []byte("\n")}, nil)
		}
		records, size, err := decodeJournal(data, 0)
		if err != nil && !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrNewerFormat) {
			t.Fatalf("an error of no class: %v", err)
		}
		// What is kept of it is a sound journal.
		if again, sizeAgain, err := decodeJournal(data[:size], 0); err != nil || sizeAgain != size || len(again) != len(records) {
			t.Fatalf("%d records in %d bytes became %d in %d: %v", len(records), size, len(again), sizeAgain, err)
		}
	})
}

func TestAnyPrefixOfAJournalHasItsWholeRecords(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		texts := rapid.SliceOfN(rapid.String(), 1, 5).Draw(t, "texts")
		data, ends := journalOf(texts...)
		cut := rapid.IntRange(0, len(data)).Draw(t, "cut")
		records, _, err := decodeJournal(data[:cut], 0)
		for i, end := range ends {
			var text string
			if kept := i < len(records); err != nil || kept != (end <= cut) || kept && (json.Unmarshal(records[i].Data, &text) != nil || text != texts[i]) {
				t.Fatalf("record %d of %d: %q, %v", i+1, len(records), text, err)
			}
		}
	})
}
