package engine

import (
	"time"

	"github.com/belay-run/belay/container"
)

// EventKind says what an Event is about. Later releases may add kinds.
type EventKind string

// The kinds of event. Each names the fields of Event that it sets.
const (
	// EventRunning: Run is under way on the backend Message, with Done of its Total steps behind it.
	EventRunning EventKind = "running"
	// EventBusy: the engine is doing Message, and is Done of Total bytes into it if that is known.
	EventBusy EventKind = "busy"
	// EventWarning: Message.
	EventWarning EventKind = "warning"
	// EventStepStarted: Step, StepKind, Attempt.
	EventStepStarted EventKind = "step started"
	// EventOutput: Step, Output, whose data is valid only during the call. Secrets are masked.
	EventOutput EventKind = "output"
	// EventConnection: Connection, and the Step during which it was made, if any.
	EventConnection EventKind = "connection"
	// EventStepEnded: Step, StepKind, Attempt, Status, Took, and perhaps a Message.
	EventStepEnded EventKind = "step ended"
)

// Event is something that happened in a run.
type Event struct {
	Kind     EventKind
	Run      string
	Step     string
	StepKind Kind
	// Concurrent is set if other steps may be running beside this one.
	Concurrent bool
	Connection container.Connection
	Attempt    int
	Status     Status
	Took       time.Duration
	Output     container.IOChunk
	// Message may hold text from a sandbox.
	Message     string
	Done, Total int64
}
