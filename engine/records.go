package engine

import (
	"encoding/json"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/agent"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/state"
	"github.com/belay-run/belay/state/snapshot"
)

// record is the data of a journal record. These types are a stored format: see docs/formats.md.
type record interface {
	recordType() string
	// apply adds the record's meaning to a run.
	apply(*Run, *state.Record)
}

func decodeRecord(r *state.Record) (record, error) {
	for _, data := range []record{
		new(stepStarted), new(stepEnded), new(runStarted), new(runAttached), new(imagePinned), new(sandboxCreated), new(runStopped),
		new(agentUsed), new(approvalAsked), new(approvalGiven), new(runSubmitted), new(partClaimed), new(branchStopped),
		new(optionsSet), new(processStarted), new(processEnded), new(sandboxSetUp),
	} {
		if data.recordType() != r.Type {
			continue
		}
		if err := json.Unmarshal(r.Data, data); err != nil {
			return nil, fault.Newf(state.ErrDamaged, "record %d of the journal is damaged: %w", r.Seq, err)
		}
		return data, nil
	}
	return nil, fault.Newf(state.ErrNewerFormat, "record %d of the journal is a %q, which this belay does not know; upgrade belay", r.Seq, r.Type)
}

// runStarted is a run's first record.
type runStarted struct {
	Name     string `json:"name"`
	File     string `json:"file"`
	Workflow string `json:"workflow"`
	// Steps lists the IDs of the workflow's steps, so that listing runs parses no workflow.
	Steps  []string                   `json:"steps"`
	Inputs map[string]json.RawMessage `json:"inputs,omitempty"`
	Copies []packedCopy               `json:"copies,omitempty"`
	// Nonce tells the run from others of the same ID, in other stores or since removed.
	Nonce string `json:"nonce"`
	// Options has those that were asked for, and those that a fork keeps. Earlier releases have only Backend and Runtime.
	Options *storedOptions `json:"options,omitempty"`
	Backend string         `json:"backend,omitempty"`
	Runtime string         `json:"runtime,omitempty"`
	// Origin and Inherited are set for a fork. The records are the parent's about the steps that it keeps.
	Origin    *Origin        `json:"origin,omitempty"`
	Inherited []state.Record `json:"inherited,omitempty"`
	// Session is set for a run whose steps come one at a time, through a Session.
	Session bool `json:"session,omitempty"`
}

// packedCopy is the files of a workflow.Copy, as a tar archive of their destinations.
type packedCopy struct {
	From    string         `json:"from"`
	To      string         `json:"to"`
	Archive snapshot.Layer `json:"archive"`
	Repo    *packedRepo    `json:"repo,omitempty"`
	// SetupOf is set if these are instead the files of that sandbox's setup.
	SetupOf string `json:"setup_of,omitempty"`
}

// runAttached says that a process has taken the run up. It comes before all that the process creates.
type runAttached struct {
	// The options have the backend's own name, the workflow's budget where none was given, and no fleet.
	storedOptions
	// Simulated is set for a backend that runs no commands.
	Simulated bool `json:"simulated,omitempty"`
	OnWorker  bool `json:"on_worker,omitempty"`
}

// optionsSet has all of a run's options from here on.
type optionsSet struct {
	Options storedOptions `json:"options"`
}

// runSubmitted hands the run to workers, until it next stops.
type runSubmitted struct {
	Fleet Fleet  `json:"fleet"`
	Turn  string `json:"turn"`
	// Options has the run's, without the fleet. Earlier releases have only those that were given for this turn.
	Options storedOptions `json:"options"`
	// Trace is a W3C traceparent.
	Trace string `json:"trace,omitempty"`
}

// partClaimed says that from here on only the call with this token may write about the part.
type partClaimed struct {
	Part   string `json:"part,omitempty"`
	Token  string `json:"token"`
	Worker string `json:"worker"`
	// Issued is AdvanceOptions.Issued.
	Issued time.Time `json:"issued,omitzero"`
}

// branchStopped tells the part around a fan-out why a branch of it is not committed.
type branchStopped struct {
	FanOut string `json:"fan_out"`
	Branch int    `json:"branch"`
	runStopped
	// Feedback is set if a step ran, and said no.
	Feedback *string `json:"feedback,omitempty"`
}

type imagePinned struct {
	Sandbox string `json:"sandbox"`
	Image   string `json:"image"`
}

// sandboxCreated has a sandbox's files before any step ran in it.
type sandboxCreated struct {
	Sandbox  string                `json:"sandbox"`
	Snapshot container.SnapshotRef `json:"snapshot"`
}

type stepStarted struct {
	Step    string `json:"step"`
	Sandbox string `json:"sandbox,omitempty"`
	Service string `json:"service,omitempty"`
	Attempt int    `json:"attempt"`
	Kind    Kind   `json:"kind"`
	// Title is what no workflow has: a branch's item, or what a session's step does.
	Title string `json:"title,omitempty"`
	// From has the files that the step starts from, like stepEnded.Snapshots.
	From snapshots `json:"from,omitempty"`
	// Services has those that it starts with.
	Services services `json:"services,omitempty"`
}

// stepEnded is the verdict on an attempt. With the status succeeded, skipped or rejected, it is the step's commit.
type stepEnded struct {
	Step     string          `json:"step"`
	Status   Status          `json:"status"`
	ExitCode *int            `json:"exit_code,omitempty"`
	Error    string          `json:"error,omitempty"`
	Output   json.RawMessage `json:"output,omitempty"`
	Log      digest.Digest   `json:"log,omitempty"`
	Picked   string          `json:"picked,omitempty"`
	Captures []Capture       `json:"captures,omitempty"`
	// Snapshots has the files after the step, for each sandbox that a step has
	// run in. Those of a failed attempt are there to be looked at, not gone on from.
	Snapshots snapshots `json:"snapshots,omitempty"`
	// Conversations has those whose files are in the snapshots.
	Conversations conversations `json:"conversations,omitempty"`
	// Services has those that are to run in sandboxes that are restored from the snapshots.
	Services services `json:"services,omitempty"`
	// Unsaved is what the step's own sandbox had, and its snapshot lacks.
	Unsaved *unsaved `json:"unsaved,omitempty"`
}

// conversations is keyed by the ID of an agent's step, and by "sandbox:service:agent" for the latest.
type conversations = map[string]agent.Conversation

// agentUsed adds to what the step's running attempt has used.
type agentUsed struct {
	Step  string      `json:"step"`
	Usage agent.Usage `json:"usage"`
}

type approvalAsked struct {
	Step    string `json:"step"`
	Message string `json:"message"`
}

type approvalGiven struct {
	Step string `json:"step"`
	Answer
}

type snapshots = map[string]container.SnapshotRef

type runStopped struct {
	Status Status `json:"status"`
	Error  string `json:"error,omitempty"`
	Cause  cause  `json:"cause,omitempty"`
	// Log has the connections that were made after the last step's end.
	Log digest.Digest `json:"log,omitempty"`
}

func (*runSubmitted) recordType() string   { return "run_submitted" }
func (*optionsSet) recordType() string     { return "options_set" }
func (*partClaimed) recordType() string    { return "part_claimed" }
func (*branchStopped) recordType() string  { return "branch_stopped" }
func (*agentUsed) recordType() string      { return "agent_used" }
func (*approvalAsked) recordType() string  { return "approval_asked" }
func (*approvalGiven) recordType() string  { return "approval_given" }
func (*runStarted) recordType() string     { return "run_started" }
func (*runAttached) recordType() string    { return "run_attached" }
func (*imagePinned) recordType() string    { return "image_pinned" }
func (*sandboxCreated) recordType() string { return "sandbox_created" }
func (*stepStarted) recordType() string    { return "step_started" }
func (*stepEnded) recordType() string      { return "step_ended" }
func (*runStopped) recordType() string     { return "run_stopped" }
