package engine

import (
	"context"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/state"
)

// processStarted opens the log of a process that is no attempt of a step: a sandbox's setup, or a service
// once its step has ended.
type processStarted struct {
	// Owner is the ID of the service's step, or what setupID returns.
	Owner string `json:"owner"`
}

func (*processStarted) recordType() string { return "process_started" }

func (d *processStarted) apply(r *Run, envelope *state.Record) {
	attempt := &Attempt{Number: 1, Status: Running, Started: envelope.Time, seq: envelope.Seq}
	r.processes = append(r.processes, stepAttempt{step: d.Owner, Attempt: attempt})
}

// processEnded closes the log that a processStarted opened.
type processEnded struct {
	// Started is the number of that record.
	Started int           `json:"started"`
	Log     digest.Digest `json:"log,omitempty"`
	// Error is set if the process failed by itself.
	Error string `json:"error,omitempty"`
}

func (*processEnded) recordType() string { return "process_ended" }

func (d *processEnded) apply(r *Run, envelope *state.Record) {
	process := r.process(d.Started)
	if process.Attempt == nil {
		return
	}
	process.Status = Succeeded
	if d.Error != "" {
		process.Status = Failed
	}
	process.Ended = envelope.Time
	process.Error = d.Error
	process.log = d.Log
}

// process returns the one that a record started. Its Attempt is nil if there is none.
func (r *Run) process(seq int) stepAttempt {
	i, found := slices.BinarySearchFunc(r.processes, seq, func(p stepAttempt, seq int) int { return p.seq - seq })
	if !found {
		return stepAttempt{}
	}
	return r.processes[i]
}

// processesOf returns those of a step, and of the steps inside it.
func (r *Run) processesOf(id string) []stepAttempt {
	return slices.DeleteFunc(slices.Clone(r.processes), func(p stepAttempt) bool { return !fstree.Within(p.step, id) })
}

// setupLogs is chooseLogs for a sandbox's setup.
func (r *Run) setupLogs(sandbox string) (logs []stepAttempt, more bool, err error) {
	logs = r.processesOf(setupID(sandbox))
	more = r.Status == Running && r.setUp[sandbox] == ""
	if len(logs) == 0 && !more {
		return nil, false, invalid("run %s has run no setup of a sandbox %q; it has none, or used the result of an earlier run's", r.ID, sandbox)
	}
	return logs, more, nil
}

// sideLog is the log of such a process. The observer is not shown its output.
type sideLog struct {
	*logWriter
	x           *execution
	seq         int
	stopSharing func(stored bool)
}

func (b *branch) openSideLog(ctx context.Context, owner string) (*sideLog, error) {
	seq, err := b.record(ctx, &processStarted{Owner: owner})
	if err != nil {
		return nil, err
	}
	log := b.newLog(owner, seq)
	log.show = nil
	return &sideLog{logWriter: log, x: b.execution, seq: seq, stopSharing: b.shareLog(context.WithoutCancel(ctx), log, seq)}, nil
}

// finish stores the log and records the end of its process, even after ctx has ended.
func (l *sideLog) finish(ctx context.Context, failure error) error {
	defer l.close()
	err := l.recordEnd(context.WithoutCancel(ctx), failure)
	l.stopSharing(err == nil)
	if err != nil {
		return err
	}
	l.remove()
	return nil
}

func (l *sideLog) recordEnd(ctx context.Context, failure error) error {
	stored, err := l.store(ctx)
	if err != nil {
		return err
	}
	ended := &processEnded{Started: l.seq, Log: stored}
	if failure != nil {
		ended.Error = l.x.mask.String(failure.Error())
	}
	_, err = l.x.record(ctx, ended)
	return err
}
