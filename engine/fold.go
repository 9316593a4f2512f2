package engine

import (
	"slices"
	"strconv"
	"strings"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/state"
)

// fold adds up a journal. Unless it ends with a stop, the run comes out as running.
func fold(id string, records []state.Record) (*Run, error) {
	run := &Run{
		ID: id, Images: map[string]string{},
		initial: snapshots{}, setUp: snapshots{}, byID: map[string]*Step{}, unsaved: map[container.SnapshotRef]*unsaved{},
	}
	for i := range records {
		data, err := decodeRecord(&records[i])
		if err != nil {
			return nil, err
		}
		if _, starts := data.(*runStarted); starts != (i == 0) {
			return nil, fault.Newf(state.ErrDamaged, "the journal of run %s is damaged: record %d cannot be a %s", id, i+1, records[i].Type)
		}
		if run.apply(data, &records[i]); i == 0 {
			if err := run.inherit(); err != nil {
				return nil, err
			}
		}
	}
	if run.start == nil {
		return nil, fault.Newf(state.ErrDamaged, "the journal of run %s is damaged: it is empty", id)
	}
	run.listSteps()
	return run, nil
}

// inherit applies the records that a fork took from its parent.
func (r *Run) inherit() error {
	for i, envelope := range r.start.Inherited {
		data, err := decodeRecord(&envelope)
		if err != nil {
			return err
		}
		envelope.Seq = i - len(r.start.Inherited) // before all of the run's own
		data.apply(r, &envelope)
	}
	r.abandon()
	r.unswept = nil
	r.setOptions(r.optionsAtStart())
	return nil
}

// listSteps brings Steps up to date.
func (r *Run) listSteps() {
	r.Steps = make([]*Step, 0, len(r.byID))
	var add func(*Step)
	add = func(parent *Step) {
		for _, step := range parent.children {
			r.Steps = append(r.Steps, step)
			add(step)
		}
	}
	add(&r.top)
}

func (r *Run) apply(data record, envelope *state.Record) {
	r.Updated, r.seq = envelope.Time, envelope.Seq
	data.apply(r, envelope)
}

// step returns a step, adding it if it is new.
func (r *Run) step(id string) *Step {
	if r.byID[id] == nil {
		r.byID[id] = &Step{ID: id, Status: Pending}
		parent, at := &r.top, len(r.top.children)
		if i := strings.LastIndexByte(id, '/'); i >= 0 {
			parent = r.step(id[:i])
			// The branches of a foreach start in any order, and are listed by index.
			for at = len(parent.children); at > 0 && numberedAfter(parent.children[at-1].ID[i+1:], id[i+1:]); {
				at--
			}
		}
		parent.children = slices.Insert(parent.children, at, r.byID[id])
	}
	return r.byID[id]
}

func numberedAfter(a, b string) bool {
	m, errA := strconv.Atoi(a)
	n, errB := strconv.Atoi(b)
	return errA == nil && errB == nil && m > n
}

// abandon marks what was running as interrupted.
func (r *Run) abandon() { r.halt(Interrupted) }

func (r *Run) halt(status Status) {
	for _, process := range r.processes {
		if process.Status == Running {
			process.Status = Interrupted
		}
	}
	for _, step := range r.byID {
		if step.Status == Running && step.Kind.holdsSteps() {
			step.Status, step.lastAttempt().Status = status, status
		} else if step.Status == Running {
			step.Status, step.lastAttempt().Status = Interrupted, Interrupted
		}
	}
}

func (d *runStarted) apply(r *Run, envelope *state.Record) {
	r.start, r.Name, r.File, r.Inputs, r.Started, r.Status = d, d.Name, d.File, d.Inputs, envelope.Time, Running
	r.Origin, r.Session = d.Origin, d.Session
	for _, id := range d.Steps {
		r.step(id)
	}
}

func (d *runAttached) apply(r *Run, _ *state.Record) {
	r.abandon()
	r.attached, r.Backend, r.Status, r.Error = *d, d.Backend, Running, ""
	r.turnAttached = d.OnWorker
	if !d.OnWorker {
		r.Fleet = nil
	}
	opts := Options(d.storedOptions)
	opts.Fleet = r.Fleet
	r.setOptions(opts)
	// What workers leave is on their machines.
	if !d.OnWorker && !slices.Contains(r.unswept, d.Backend) {
		r.unswept = append(r.unswept, d.Backend)
	}
}

func (d *runSubmitted) apply(r *Run, _ *state.Record) {
	r.abandon()
	r.submitted, r.Fleet, r.Status, r.Error, r.turnAttached, r.claims = d, &d.Fleet, Running, "", false, map[string]partClaimed{}
	opts := Options(d.Options).over(r.options)
	opts.Fleet = r.Fleet
	r.setOptions(opts)
}

func (d *optionsSet) apply(r *Run, _ *state.Record) { r.setOptions(Options(d.Options)) }

func (d *partClaimed) apply(r *Run, _ *state.Record) {
	if r.claims != nil {
		r.claims[d.Part] = *d
	}
}

func (d *branchStopped) apply(r *Run, _ *state.Record) {
	step := r.step(d.FanOut)
	if step.troubles == nil {
		step.troubles = map[int]*branchStopped{}
	}
	step.troubles[d.Branch] = d
}

func (d *imagePinned) apply(r *Run, _ *state.Record)    { r.Images[d.Sandbox] = d.Image }
func (d *sandboxCreated) apply(r *Run, _ *state.Record) { r.initial[d.Sandbox] = d.Snapshot }

func (d *stepStarted) apply(r *Run, envelope *state.Record) {
	step := r.step(d.Step)
	if step.troubles = nil; step.Status == Running { // on a worker that was lost
		step.lastAttempt().Status = Interrupted
	}
	step.Status, step.Sandbox, step.Service, step.Snapshots = Running, d.Sandbox, d.Service, nil
	step.Kind, step.Title, step.from = d.Kind, d.Title, d.From
	step.services = d.Services
	// The steps inside it keep what they have done, so one that holds others only goes on.
	if a := step.lastAttempt(); d.Kind.holdsSteps() && a != nil && a.Ended.IsZero() {
		a.Status, a.seq = Running, envelope.Seq
		return
	}
	step.Attempts = append(step.Attempts, &Attempt{Number: d.Attempt, Status: Running, Started: envelope.Time, seq: envelope.Seq})
}

func (d *stepEnded) apply(r *Run, envelope *state.Record) {
	step := r.step(d.Step)
	if a := step.lastAttempt(); a != nil && a.Ended.IsZero() {
		a.Status, a.Ended, a.ExitCode, a.Error, a.log = d.Status, envelope.Time, d.ExitCode, d.Error, d.Log
	}
	if d.Status == Failed {
		step.failures, step.failedAt = step.failures+1, envelope.Seq
		// No branch could be picked, so each gets another try.
		for _, branch := range step.children {
			if branch.Kind == KindBranch && branch.Status == Rejected {
				branch.Status = Failed
			}
		}
	}
	step.conversations, step.Picked, step.Answer = d.Conversations, d.Picked, nil
	step.Status, step.Output, step.Captures, step.Snapshots = d.Status, d.Output, d.Captures, d.Snapshots
	// A step that failed is looked at with the services that it started with.
	if d.Status.committed() {
		step.services = d.Services
	}
	if ref := d.Snapshots[step.Sandbox]; ref != "" && d.Status.committed() && step.Kind.runsCommand() {
		r.noteUnsaved(step.ID, ref, d.Unsaved)
	}
}

func (d *agentUsed) apply(r *Run, _ *state.Record) {
	step := r.step(d.Step)
	step.Usage, r.Usage = step.Usage.Plus(d.Usage), r.Usage.Plus(d.Usage)
}

func (d *approvalAsked) apply(r *Run, _ *state.Record) {
	step := r.step(d.Step)
	if step.Status, step.Title = Waiting, d.Message; step.lastAttempt() != nil {
		step.lastAttempt().Status = Waiting
	}
}

func (d *approvalGiven) apply(r *Run, _ *state.Record) { r.step(d.Step).Answer = &d.Answer }

func (d *runStopped) apply(r *Run, envelope *state.Record) {
	if d.Log != "" {
		r.lateLogs = append(r.lateLogs, &Attempt{seq: envelope.Seq, log: d.Log})
	}
	if d.Status == Waiting {
		r.halt(Waiting)
	}
	r.abandon()
	if r.stopped, r.Status, r.Error = d, d.Status, d.Error; d.Status == Failed {
		for _, step := range r.byID {
			step.spent = step.failures
		}
	}
}
