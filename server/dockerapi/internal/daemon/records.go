package daemon

import (
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/rs/zerolog"

	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/state"
)

const recordVersion = 1

// The kinds of record.
const (
	containerKind = "container"
	networkKind   = "network"
	volumeKind    = "volume"
)

// records is a directory with a file for each container, network and volume. Without a directory, it keeps nothing.
type records struct {
	dir string
	log zerolog.Logger
}

type envelope struct {
	Version int             `json:"version"`
	Data    json.RawMessage `json:"data"`
}

func newRecords(config Config) records {
	if config.Ephemeral {
		return records{}
	}
	return records{filepath.Join(config.Dir, "records"), config.Log}
}

func (r records) prepare() error {
	if r.dir == "" {
		return nil
	}
	return durable.MkdirAll(r.dir)
}

func (r records) file(kind, id string) string { return filepath.Join(r.dir, kind+"-"+id+".json") }

func (r records) put(kind, id string, data json.RawMessage) error {
	if r.dir == "" {
		return nil
	}
	return durable.WriteFile(r.dir, func(w io.Writer) (string, error) {
		return r.file(kind, id), json.NewEncoder(w).Encode(envelope{recordVersion, data})
	})
}

func save[T networkRecord | volumeRecord](r records, kind, id string, record *T) error {
	data, err := json.Marshal(record)
	if err != nil {
		return err
	}
	return r.put(kind, id, data)
}

func (r records) remove(kind, id string) error {
	if r.dir == "" {
		return nil
	}
	if err := os.Remove(r.file(kind, id)); !errors.Is(err, fs.ErrNotExist) {
		return errors.Join(err, durable.SyncDir(r.dir))
	}
	return nil
}

// load passes over a damaged record, and leaves it in place: one is no reason to serve no other.
func load[T any, P interface {
	*T
	whole() bool
}](r records, kind string, add func(P)) error {
	entries, _ := os.ReadDir(r.dir) // prepare has reported on it
	for _, e := range entries {
		file := filepath.Join(r.dir, e.Name())
		if !strings.HasSuffix(file, ".json") {
			_ = os.Remove(file) // a write that was cut short
			continue
		}
		if !strings.HasPrefix(e.Name(), kind+"-") {
			continue
		}
		data, err := os.ReadFile(file)
		if err != nil {
			return err
		}
		var outer envelope
		record := P(new(T))
		switch err := json.Unmarshal(data, &outer); {
		case outer.Version > recordVersion:
			return fault.Newf(state.ErrNewerFormat, "%s was written by a later release; upgrade belay", file)
		case err != nil || json.Unmarshal(outer.Data, record) != nil || !record.whole():
			r.log.Error().Str("file", file).Msgf("passing over a damaged record of a %s", kind)
		default:
			add(record)
		}
	}
	return nil
}
