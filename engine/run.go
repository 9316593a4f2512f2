package engine

import (
	"cmp"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/container"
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
	// Rejected is a gate's attempt whose check failed, or a branch that failed and so cannot be picked.
	Rejected Status = "rejected"
	// Waiting means waiting for approval, or holding a step that is.
	Waiting Status = "waiting"
	// OverBudget means that the run stopped since its agents had used its budget.
	OverBudget Status = "over_budget"
	// Interrupted means stopped before a verdict: by a signal or, for a step, by anything at all.
	Interrupted Status = "interrupted"
	Cancelled   Status = "cancelled"
	// Crashed means that the run's process died.
	Crashed Status = "crashed"
	// Unreadable means that the run's journal is damaged, or from a later release.
	Unreadable Status = "unreadable"
)

func (s Status) committed() bool { return s == Succeeded || s == Skipped || s == Rejected }

// Kind is what a step does.
type Kind string

// The kinds of step. Later releases may add some.
const (
	KindRun     Kind = "run"
	KindAgent   Kind = "agent"
	KindService Kind = "service"
	KindApprove Kind = "approve"
	KindDeploy  Kind = "deploy"
	// KindGate holds steps of the kind KindAttempt, which hold the gate's own.
	KindGate    Kind = "gate"
	KindAttempt Kind = "attempt"
	// KindFanOut, a foreach or a parallel, holds steps of the kind KindBranch.
	KindFanOut Kind = "fan_out"
	KindBranch Kind = "branch"
	// KindWrite, KindCheckpoint and KindRollback are a Session's.
	KindWrite      Kind = "write"
	KindCheckpoint Kind = "checkpoint"
	KindRollback   Kind = "rollback"
	// KindSetup is only for events, whose Step is then "SANDBOX:setup". A setup is none of a run's steps.
	KindSetup Kind = "setup"
)

// runsCommand reports whether a step's attempts run a command, and so have logs.
func (k Kind) runsCommand() bool { return k == KindRun || k == KindAgent || k == KindService }

func (k Kind) holdsSteps() bool {
	return k == KindGate || k == KindAttempt || k == KindFanOut || k == KindBranch
}

// Origin is where a fork came from.
type Origin struct {
	Run  string `json:"run"`
	Step string `json:"step"`
}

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
	Origin *Origin           `json:"origin,omitempty"`
	// Fleet is set if its last turn was, or is, on workers.
	Fleet *Fleet `json:"fleet,omitempty"`
	// Session is set for a run that a Session drives.
	Session bool `json:"session,omitempty"`
	// Usage adds up all attempts of all agents, but for those that a fork inherited.
	Usage  Usage  `json:"usage,omitzero"`
	Budget Budget `json:"budget,omitzero"`
	// Steps has each step before those inside it, whose IDs are paths such as fix/2/edit.
	Steps []*Step `json:"steps"`

	// top holds the steps that are inside no other.
	top Step
	// lateLogs has the logs of runStopped.
	lateLogs []*Attempt
	// processes has the setups and the services that were started, in order.
	processes []stepAttempt
	// unsaved has what the sandbox of each snapshot had besides.
	unsaved  map[container.SnapshotRef]*unsaved
	start    *runStarted
	attached runAttached
	stopped  *runStopped
	// options has those of the turn that is going on, or else of the next.
	options Options
	// seq is that of the last record.
	seq int
	// These are about the last turn on workers. claims has each part's latest.
	submitted    *runSubmitted
	turnAttached bool
	claims       map[string]partClaimed
	// unswept lists the backends on which a process may have left something.
	unswept []string
	// initial has each sandbox's files from before its first step.
	initial snapshots
	// setUp has the result of each sandbox's setup.
	setUp snapshots
	byID  map[string]*Step
}

// Step is the state of one step.
type Step struct {
	ID   string `json:"id"`
	Kind Kind   `json:"kind,omitempty"`
	// Title is the question of an approve step, the start of a branch's item, or what a session's step does.
	Title    string          `json:"title,omitempty"`
	Status   Status          `json:"status"`
	Usage    Usage           `json:"usage,omitzero"`
	Sandbox  string          `json:"sandbox,omitempty"`
	Service  string          `json:"service,omitempty"`
	Attempts []*Attempt      `json:"attempts,omitempty"`
	Output   json.RawMessage `json:"output,omitempty"`
	// Answer is set from when an approve step is answered until the run goes on.
	Answer *Answer `json:"answer,omitempty"`
	// Picked is the ID of the branch that a fan-out picked.
	Picked   string    `json:"picked,omitempty"`
	Captures []Capture `json:"captures,omitempty"`
	// Snapshots has the files after the step, by sandbox.
	Snapshots map[string]container.SnapshotRef `json:"snapshots,omitempty"`

	// failures counts the failed attempts. Of those, spent came before the run last stopped as failed.
	failures, spent int
	// failedAt is the number of the record of its last failure.
	failedAt int

	from          snapshots
	conversations conversations
	services      services
	children      []*Step
	// troubles has, by index, why a fan-out's branches stopped in this turn on workers.
	troubles map[int]*branchStopped
}

// Answer is a person's, to an approve step.
type Answer struct {
	Approved bool   `json:"approved"`
	Comment  string `json:"comment,omitempty"`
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

// Step returns the step with an ID, or the only one whose ID ends with it, or an error that suggests one.
func (r *Run) Step(id string) (*Step, error) {
	if step := r.byID[id]; step != nil {
		return step, nil
	}
	ids := make([]string, len(r.Steps))
	var inner []string
	for i, step := range r.Steps {
		if ids[i] = step.ID; strings.HasSuffix(step.ID, "/"+id) {
			inner = append(inner, step.ID)
		}
	}
	if len(inner) == 1 {
		return r.byID[inner[0]], nil
	}
	if len(inner) > 1 {
		return nil, invalid("run %s has several steps %q; use one of: %s", r.ID, id, strings.Join(inner[:min(len(inner), 20)], ", "))
	}
	return nil, invalid("run %s has no step %q; %s", r.ID, id, suggest.Hint(id, ids))
}

// Questions returns the approve steps that are waiting, answered or not.
func (r *Run) Questions() []*Step {
	return slices.DeleteFunc(slices.Clone(r.Steps), func(s *Step) bool { return !s.asks() })
}

func (s *Step) asks() bool { return s.Kind == KindApprove && s.Status == Waiting }

// Progress counts the steps that are inside no other: those committed, and all.
func (r *Run) Progress() (done, total int) {
	for _, step := range r.top.children {
		if step.Status.committed() {
			done++
		}
	}
	return done, len(r.top.children)
}

func (r *Run) runtime() string { return cmp.Or(r.attached.Runtime, r.start.Runtime) }

// label marks what backends create for the run.
func (r *Run) label() string { return r.ID + "-" + r.start.Nonce }

// visitLabel marks what is created to look into the run, which resuming it must not sweep away.
func (r *Run) visitLabel() string { return r.label() + ".visit" }

func (s *Step) lastAttempt() *Attempt {
	if len(s.Attempts) == 0 {
		return nil
	}
	return s.Attempts[len(s.Attempts)-1]
}
