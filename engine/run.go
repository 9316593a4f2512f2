package engine

import (
	"encoding/json"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine/workflow"
	"github.com/belay-run/belay/internal/suggest"
)

// Status is the state of a run, a step or an attempt.
type Status string

// The statuses. Later releases may add some.
const (
	Pending   Status = "pending"
	Running   Status = "running"
	Succeeded Status = "succeeded"
	Skipped   Status = "skipped"
	Failed    Status = "failed"
	// Interrupted means stopped before a verdict: by a signal or, for a step, by anything at all.
	Interrupted Status = "interrupted"
	Cancelled   Status = "cancelled"
	// Crashed means that the run's process died.
	Crashed Status = "crashed"
	// Unreadable means that the run's journal is damaged, or from a later release.
	Unreadable Status = "unreadable"
)

func (s Status) committed() bool { return s == Succeeded || s == Skipped }

// Run is what a run's journal adds up to.
type Run struct {
	ID     string `json:"id"`
	Name   string `json:"name"`
	File   string `json:"file"`
	Status Status `json:"status"`
	// Error says why the run stopped.
	Error   string    `json:"error,omitempty"`
	Backend string    `json:"backend,omitempty"`
	Started time.Time `json:"started"`
	Updated time.Time `json:"updated"`

	Inputs map[string]json.RawMessage `json:"inputs,omitempty"`
	// Images has each sandbox's pinned image.
	Images map[string]string `json:"images,omitempty"`
	Steps  []*Step           `json:"steps"`

	start    *runStarted
	attached runAttached
	// unswept lists the backends on which a process may have left something.
	unswept []string
	// initial has each sandbox's files from before its first step.
	initial snapshots
	byID    map[string]*Step
}

// Step is the state of one step.
type Step struct {
	ID       string          `json:"id"`
	Status   Status          `json:"status"`
	Sandbox  string          `json:"sandbox,omitempty"`
	Service  string          `json:"service,omitempty"`
	Attempts []*Attempt      `json:"attempts,omitempty"`
	Output   json.RawMessage `json:"output,omitempty"`
	Captures []Capture       `json:"captures,omitempty"`
	// Snapshots has the files after the step, by sandbox.
	Snapshots map[string]container.SnapshotRef `json:"snapshots,omitempty"`

	// failures counts the failed attempts. Of those, spent came before the run last stopped as failed.
	failures, spent int
}

// Attempt is one execution of a step.
type Attempt struct {
	// Number counts from 1. An interrupted attempt is made again under the same number.
	Number   int       `json:"number"`
	Status   Status    `json:"status"`
	Started  time.Time `json:"started"`
	Ended    time.Time `json:"ended,omitzero"`
	ExitCode *int      `json:"exit_code,omitempty"`
	Error    string    `json:"error,omitempty"`

	// seq is that of the record that started the attempt. log is set once it has ended, if it wrote anything.
	seq int
	log digest.Digest
}

// Capture is a file that a step saved by name.
type Capture struct {
	Path   string        `json:"path"`
	Size   int64         `json:"size"`
	Digest digest.Digest `json:"digest"`
}

// Step returns the step with an ID, or an error that suggests one.
func (r *Run) Step(id string) (*Step, error) {
	if step := r.byID[id]; step != nil {
		return step, nil
	}
	ids := make([]string, len(r.Steps))
	for i, step := range r.Steps {
		ids[i] = step.ID
	}
	return nil, invalid("run %s has no step %q; %s", r.ID, id, suggest.Hint(id, ids))
}

// Progress counts the steps that are committed, and all steps.
func (r *Run) Progress() (done, total int) {
	for _, id := range r.start.Steps {
		if r.byID[id].Status.committed() {
			done++
		}
	}
	return done, len(r.start.Steps)
}

func (r *Run) workflow() (*workflow.Workflow, error) {
	return workflow.Parse(r.start.File, []byte(r.start.Workflow))
}

// label marks what backends create for the run.
func (r *Run) label() string { return r.ID + "-" + r.start.Nonce }

func (s *Step) lastAttempt() *Attempt {
	if len(s.Attempts) == 0 {
		return nil
	}
	return s.Attempts[len(s.Attempts)-1]
}
