package engine

import (
	"slices"

	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/state"
)

// fold adds up a journal. Unless it ends with a stop, the run comes out as running.
func fold(id string, records []state.Record) (*Run, error) {
	run := &Run{ID: id, Images: map[string]string{}, initial: snapshots{}, byID: map[string]*Step{}}
	for i := range records {
		data, err := decodeRecord(&records[i])
		if err != nil {
			return nil, err
		}
		if _, starts := data.(*runStarted); starts != (i == 0) {
			return nil, fault.Newf(state.ErrDamaged, "the journal of run %s is damaged: record %d cannot be a %s", id, i+1, records[i].Type)
		}
		run.apply(data, &records[i])
	}
	if run.start == nil {
		return nil, fault.Newf(state.ErrDamaged, "the journal of run %s is damaged: it is empty", id)
	}
	return run, nil
}

func (r *Run) apply(data record, envelope *state.Record) {
	r.Updated = envelope.Time
	data.apply(r, envelope)
}

// step returns a step, adding it if it is new.
func (r *Run) step(id string) *Step {
	if r.byID[id] == nil {
		r.byID[id] = &Step{ID: id, Status: Pending}
		r.Steps = append(r.Steps, r.byID[id])
	}
	return r.byID[id]
}

// abandon marks what was running as interrupted.
func (r *Run) abandon() {
	for _, step := range r.Steps {
		if step.Status == Running {
			step.Status, step.lastAttempt().Status = Interrupted, Interrupted
		}
	}
}

func (d *runStarted) apply(r *Run, envelope *state.Record) {
	r.start, r.Name, r.File, r.Inputs, r.Started, r.Status = d, d.Name, d.File, d.Inputs, envelope.Time, Running
	for _, id := range d.Steps {
		r.step(id)
	}
}

func (d *runAttached) apply(r *Run, _ *state.Record) {
	r.abandon()
	r.attached, r.Backend, r.Status, r.Error = *d, d.Backend, Running, ""
	if !slices.Contains(r.unswept, d.Backend) {
		r.unswept = append(r.unswept, d.Backend)
	}
}

func (d *imagePinned) apply(r *Run, _ *state.Record)    { r.Images[d.Sandbox] = d.Image }
func (d *sandboxCreated) apply(r *Run, _ *state.Record) { r.initial[d.Sandbox] = d.Snapshot }

func (d *stepStarted) apply(r *Run, envelope *state.Record) {
	step := r.step(d.Step)
	step.Status, step.Sandbox, step.Service, step.Snapshots = Running, d.Sandbox, d.Service, nil
	step.Attempts = append(step.Attempts, &Attempt{Number: d.Attempt, Status: Running, Started: envelope.Time, seq: envelope.Seq})
}

func (d *stepEnded) apply(r *Run, envelope *state.Record) {
	step := r.step(d.Step)
	if step.Status == Running {
		a := step.lastAttempt()
		a.Status, a.Ended, a.ExitCode, a.Error, a.log = d.Status, envelope.Time, d.ExitCode, d.Error, d.Log
	}
	if d.Status == Failed {
		step.failures++
	}
	step.Status, step.Output, step.Captures, step.Snapshots = d.Status, d.Output, d.Captures, d.Snapshots
}

func (d *runStopped) apply(r *Run, _ *state.Record) {
	r.abandon()
	if r.Status, r.Error = d.Status, d.Error; d.Status == Failed {
		for _, step := range r.Steps {
			step.spent = step.failures
		}
	}
}
