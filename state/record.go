package state

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"time"

	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/jsonvalue"
)

const journalVersion = 1

// Record is one entry of a run's journal. The store gives no meaning to Type and Data.
type Record struct {
	// Seq counts the run's records from 1.
	Seq  int             `json:"seq"`
	Time time.Time       `json:"time"`
	Type string          `json:"type"`
	Data json.RawMessage `json:"data"`
}

type versionedRecord struct {
	Version int `json:"v"`
	Record
}

func checksum(body []byte) []byte {
	return fmt.Appendf(nil, "%08x", crc32.Checksum(body, crc32.MakeTable(crc32.Castagnoli)))
}

// encodeRecord returns a journal line: a checksum, a space, JSON and a newline.
func encodeRecord(r Record) ([]byte, error) {
	body, err := jsonvalue.Marshal(versionedRecord{journalVersion, r})
	if err != nil {
		return nil, err
	}
	return fmt.Appendf(nil, "%s %s\n", checksum(body), body), nil
}

func checkedBody(line []byte) (body []byte, ok bool) {
	sum, body, _ := bytes.Cut(line, []byte(" "))
	return body, bytes.Equal(sum, checksum(body))
}

func decodeRecord(line []byte, seq int) (Record, error) {
	body, ok := checkedBody(line)
	if !ok {
		return Record{}, fault.Newf(ErrDamaged, "record %d is damaged: its checksum is wrong", seq)
	}
	var r versionedRecord
	err := json.Unmarshal(body, &r)
	switch {
	case r.Version > journalVersion:
		return Record{}, fault.Newf(ErrNewerFormat, "record %d has format %d, and this belay reads up to %d; upgrade belay", seq, r.Version, journalVersion)
	case err != nil || r.Version < 1:
		return Record{}, fault.Newf(ErrDamaged, "record %d is damaged: it is not a journal record", seq)
	case r.Seq != seq:
		return Record{}, fault.Newf(ErrDamaged, "record %d is damaged: record %d stands in its place", seq, r.Seq)
	}
	return r.Record, nil
}

// decodeJournal parses records numbered from after+1, and returns the sound ones
// with the number of bytes that they take. A torn tail is left out without an error.
func decodeJournal(data []byte, after int) (records []Record, size int, err error) {
	for size < len(data) {
		seq := after + len(records) + 1
		line, rest, ended := bytes.Cut(data[size:], []byte("\n"))
		if !ended {
			// A whole record and one more byte is no torn write: the newline was overwritten.
			if _, whole := checkedBody(line[:len(line)-1]); whole && line[len(line)-1] != 0 {
				err = fault.Newf(ErrDamaged, "record %d is damaged: its end of line is missing", seq)
			}
			return records, size, err
		}
		record, err := decodeRecord(line, seq)
		if errors.Is(err, ErrDamaged) && len(rest) == 0 && hasLostSector(line) {
			break
		}
		if err != nil {
			return records, size, err
		}
		records = append(records, record)
		size += len(line) + 1
	}
	return records, size, nil
}

// hasLostSector reports whether a line looks like an append of which a later
// sector reached the disk and an earlier one did not. A single flipped bit makes
// at most one zero byte, and never the first.
func hasLostSector(line []byte) bool {
	return bytes.HasPrefix(line, []byte{0}) || bytes.Contains(line, []byte{0, 0})
}
