package deploy

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/deployapi"
	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/state"
)

const (
	recordsDir    = "deployments"
	recordVersion = 1
	keptKeys      = 1000
)

// record is a deployment's journal: it is replaced, durably, before each phase of a change. It is a stored format.
type record struct {
	Format      int       `json:"version"`
	ID          string    `json:"id"`
	Environment string    `json:"environment"`
	Name        string    `json:"name"`
	Created     time.Time `json:"created"`
	Updated     time.Time `json:"updated"`
	// Current takes the traffic. Writing it is the commit of an update.
	Current  *release          `json:"current,omitempty"`
	Previous string            `json:"previous,omitempty"`
	Outcome  deployapi.Outcome `json:"outcome"`
	// Keys has those of the last requests that succeeded.
	Keys   []string `json:"keys,omitempty"`
	Change change   `json:"change,omitzero"`
}

// release is one version in one container. It never changes once it is in a record.
type release struct {
	// Request has no variables. Fingerprint covers them, and Secrets names those to mask.
	Request     deployapi.Request `json:"request"`
	Fingerprint string            `json:"fingerprint"`
	Secrets     []string          `json:"secrets,omitempty"`
	ImageID     string            `json:"image_id,omitempty"`
	Container   string            `json:"container,omitempty"`
	Ports       []binding         `json:"ports,omitempty"`
}

// binding leads from a stable port of the proxy's, if Host is set, through one that the daemon publishes, to the container's.
type binding struct {
	Protocol  string `json:"protocol"`
	Host      int    `json:"host,omitempty"`
	Published int    `json:"published"`
	Container int    `json:"container"`
}

// change is one that is under way.
type change struct {
	ID    string    `json:"id"`
	Phase phase     `json:"phase"`
	User  string    `json:"user"`
	Key   string    `json:"key,omitempty"`
	Began time.Time `json:"began"`
	// Next is set until the commit, and Old after it.
	Next *release `json:"next,omitempty"`
	Old  *release `json:"old,omitempty"`
	// Failure says why it is being rolled back.
	Failure string `json:"failure,omitempty"`
}

type phase string

// A change that is found in one of the first four is rolled back. Any other is finished.
const (
	pulling     phase = "pulling"
	starting    phase = "starting"
	checking    phase = "checking"
	rollingBack phase = "rolling_back"
	switching   phase = "switching"
	draining    phase = "draining"
	removing    phase = "removing"
	renaming    phase = "renaming"
	deleting    phase = "deleting"
)

// deployment is guarded by Server.mu. Only the change that has claimed it replaces its record.
type deployment struct {
	record
	environment *environment
	// done is not nil while it is claimed.
	done chan struct{}
	// attempt ends, by abort, if the change is to be rolled back.
	attempt context.Context //nolint:containedctx // the change's lifetime
	abort   context.CancelCauseFunc
}

func (s *Server) recordFile(id string) string {
	return filepath.Join(s.dir.Name(), recordsDir, id+".json")
}

// read returns a copy of the record.
func (s *Server) read(d *deployment) record {
	s.mu.Lock()
	defer s.mu.Unlock()
	return d.record
}

// write stores a record, or removes one that has nothing left in it. The deployment shows each phase
// at once, but the end of a change only on release: whoever sees that must find it free for the next.
func (s *Server) write(d *deployment, r record) (err error) {
	file := s.recordFile(r.ID)
	if r.Current != nil || r.Change.Phase != "" {
		err = durable.WriteFile(filepath.Dir(file), func(w io.Writer) (string, error) { return file, json.NewEncoder(w).Encode(r) })
	} else if err = os.Remove(file); err == nil || errors.Is(err, fs.ErrNotExist) {
		err = durable.SyncDir(filepath.Dir(file))
	}
	if err == nil && r.Change.Phase != "" {
		s.mu.Lock()
		defer s.mu.Unlock()
		d.record = r
	}
	return err
}

func (s *Server) loadRecords() error {
	dir := filepath.Join(s.dir.Name(), recordsDir)
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		file := filepath.Join(dir, entry.Name())
		if filepath.Ext(file) != ".json" {
			_ = os.Remove(file) // a write that was cut short
			continue
		}
		data, err := os.ReadFile(file)
		if err != nil {
			return err
		}
		var r record
		switch err := json.Unmarshal(data, &r); {
		case r.Format > recordVersion:
			return fault.Newf(state.ErrNewerFormat, "%s was written by a later release; upgrade belay", file)
		case err != nil || r.Current == nil && r.Change.Next == nil:
			s.log.Error().Str("file", file).Msg("passing over a damaged record of a deployment")
		case s.environments[r.Environment] == nil && s.config.Implied:
			return fault.Newf(container.ErrInvalid, "the deployment %s was made under a config; start its server, with belay serve --deploy FILE", r.Name)
		case s.environments[r.Environment] == nil:
			s.log.Warn().Str("environment", r.Environment).Msgf("%s gets no traffic, since its environment is not in the config", r.Name)
		default:
			s.deployments[r.ID] = &deployment{record: r, environment: s.environments[r.Environment]}
		}
	}
	return err
}
