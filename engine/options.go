package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/state"
)

// A run's options go into its journal before anything is done with them, and a turn takes them
// only from there. So they outlast a turn that fails before it has a backend.
//
// A new field of Options needs a line in storedOptions, over and changesTo, and a row in options_test.go.

// storedOptions is Options as a journal has them. The two types convert to each other.
type storedOptions struct {
	Backend          string `json:"backend"`
	MaxSnapshotBytes int64  `json:"max_snapshot_bytes,omitempty"`
	Runtime          string `json:"runtime,omitempty"`
	HostAccess       bool   `json:"host_access,omitempty"`
	NoCache          bool   `json:"no_cache,omitempty"`
	Budget           Budget `json:"budget,omitzero"`
	Fleet            *Fleet `json:"fleet,omitempty"`
}

// over returns base with the options that o sets in place of its own. The result has no Fleet without an address.
func (o Options) over(base Options) Options {
	return Options{
		Backend:          cmp.Or(o.Backend, base.Backend),
		MaxSnapshotBytes: cmp.Or(o.MaxSnapshotBytes, base.MaxSnapshotBytes),
		Runtime:          cmp.Or(o.Runtime, base.Runtime),
		HostAccess:       o.HostAccess || base.HostAccess,
		NoCache:          o.NoCache || base.NoCache,
		Budget: Budget{
			USD:    cmp.Or(o.Budget.USD, base.Budget.USD),
			Tokens: cmp.Or(o.Budget.Tokens, base.Budget.Tokens),
		},
		Fleet: fleetOver(o.Fleet, base.Fleet),
	}
}

func fleetOver(given, base *Fleet) *Fleet {
	fleet := valueOf(cmp.Or(given, base))
	if fleet.Address == "" {
		return nil
	}
	fleet.WorkerTimeout = cmp.Or(fleet.WorkerTimeout, valueOf(base).WorkerTimeout)
	return &fleet
}

func valueOf(fleet *Fleet) Fleet {
	if fleet == nil {
		return Fleet{}
	}
	return *fleet
}

// changesTo lists the options in which next differs from o, by their flags. It is empty if none does.
func (o Options) changesTo(next Options) string {
	var flags []string
	note := func(flag string, differs bool) {
		if differs {
			flags = append(flags, flag)
		}
	}
	note("--backend", o.Backend != next.Backend)
	note("--max-snapshot-size", o.MaxSnapshotBytes != next.MaxSnapshotBytes)
	note("--runtime", o.Runtime != next.Runtime)
	note("--allow-host-access", o.HostAccess != next.HostAccess)
	note("--no-cache", o.NoCache != next.NoCache)
	note("--budget-usd", o.Budget.USD != next.Budget.USD)
	note("--budget-tokens", o.Budget.Tokens != next.Budget.Tokens)
	from, to := valueOf(o.Fleet), valueOf(next.Fleet)
	note("--temporal", from.Address != to.Address)
	if from.Address != "" && to.Address != "" {
		note("--namespace", from.Namespace != to.Namespace)
		note("--queue", from.Queue != to.Queue)
		note("--worker-timeout", from.WorkerTimeout != to.WorkerTimeout)
	}
	return strings.Join(flags, ", ")
}

// checkOptions refuses the values that could have no effect.
func (e *Engine) checkOptions(opts Options) error {
	fleet := valueOf(opts.Fleet)
	switch {
	case opts.Budget.USD < 0 || math.IsNaN(opts.Budget.USD) || math.IsInf(opts.Budget.USD, 0):
		return invalid("--budget-usd must be a positive number, and is %v", opts.Budget.USD)
	case opts.Budget.Tokens < 0:
		return invalid("--budget-tokens must be a positive number, and is %d", opts.Budget.Tokens)
	case opts.MaxSnapshotBytes < 0:
		return invalid("--max-snapshot-size must be positive, and is %d", opts.MaxSnapshotBytes)
	case fleet.WorkerTimeout < 0:
		return invalid("--worker-timeout must be positive, and is %s", fleet.WorkerTimeout)
	case fleet.Address == "" && fleet != (Fleet{}):
		return invalid("--namespace, --queue and --worker-timeout go with the address of a server in --temporal")
	}
	return e.checkFleet(opts.Fleet)
}

// checkSessionOptions refuses what only a workflow's run can have.
func checkSessionOptions(opts Options) error {
	if valueOf(opts.Fleet).Address != "" {
		return invalid("a session takes its steps from this process, so it cannot go to workers; leave out --temporal")
	}
	return nil
}

// Options returns the options that the run has, and that its next turn starts from.
func (r *Run) Options() Options { return r.options.over(Options{}) }

func (r *Run) setOptions(opts Options) {
	r.options = opts
	r.Budget = opts.Budget
}

// optionsAtStart returns a run's options once its first record, and those that it inherits, are applied.
func (r *Run) optionsAtStart() Options {
	if r.start.Options != nil {
		return Options(*r.start.Options)
	}
	// Earlier releases recorded only these two, and left a fork the others in its inherited records.
	return Options{Backend: r.start.Backend, Runtime: r.start.Runtime}.over(r.options)
}

// SetOptions records options for the next turn at a run that has stopped, as Resume does before it goes on.
func (e *Engine) SetOptions(ctx context.Context, id string, opts Options) (*Run, error) {
	journal, run, err := e.hold(ctx, id)
	if err != nil {
		return nil, err
	}
	defer journal.Close()
	if err := e.choose(ctx, journal, run, opts); err != nil {
		return nil, err
	}
	return run, nil
}

// choose records the options that were given for a run that is held, if they change anything.
func (e *Engine) choose(ctx context.Context, journal state.Journal, run *Run, given Options) error {
	if err := e.checkOptions(given); err != nil {
		return err
	}
	next := given.over(run.options)
	changed := run.options.changesTo(next)
	if changed == "" {
		return nil
	}
	if run.Status == Succeeded && !run.Session {
		message := fmt.Sprintf("run %s has succeeded, so nothing is left for %s to apply to", run.ID, changed)
		e.observe(Event{Kind: EventWarning, Run: run.ID, Message: message})
		return nil
	}
	_, err := appendRecord(context.WithoutCancel(ctx), journal, run, &optionsSet{Options: storedOptions(next)})
	return err
}

// checkUnchanged refuses other options for a run that workers have now, since they read them once.
func checkUnchanged(run *Run, given Options) error {
	now := run.options
	if given.Backend != "" && given.Backend == run.submitted.Options.Backend {
		now.Backend = given.Backend // such as auto, which a worker has since resolved
	}
	changed := now.changesTo(given.over(now))
	if changed == "" {
		return nil
	}
	return fault.Newf(state.ErrRunHeld, "%w, so %s cannot change now; stop it with belay cancel %s, and then resume it",
		errOnFleet(run), changed, run.ID)
}

// turnOptions returns the options that an execution goes by.
func (x *execution) turnOptions() Options {
	x.mu.Lock()
	defer x.mu.Unlock()
	opts := x.run.options.over(Options{Budget: Budget{USD: x.wf.Budget.USD, Tokens: x.wf.Budget.Tokens}})
	if x.part != nil {
		// Each worker resolves a name such as auto for itself.
		opts.Backend = cmp.Or(x.run.submitted.Options.Backend, opts.Backend)
	}
	opts.Fleet = nil
	return opts
}

// withdrawRefused returns the error with which a backend could not be had. If that is a refusal,
// it takes back the options that a resume gave for the backend, which would block each later turn.
func (x *execution) withdrawRefused(ctx context.Context, failure error) error {
	if !errors.Is(failure, container.ErrInvalid) {
		return failure
	}
	x.mu.Lock()
	refused, earlier := x.run.options, x.run.options
	first, last := x.run.start, x.run.attached
	x.mu.Unlock()
	earlier.Backend = cmp.Or(last.Backend, first.Backend)
	earlier.Runtime = cmp.Or(last.Runtime, first.Runtime)
	earlier.HostAccess = last.HostAccess || first.Options != nil && first.Options.HostAccess
	withdrawn := refused.changesTo(earlier)
	if withdrawn == "" {
		return failure
	}
	if _, err := x.record(ctx, &optionsSet{Options: storedOptions(earlier)}); err != nil {
		return errors.Join(failure, err)
	}
	return fmt.Errorf("%w (the run keeps what it had before for %s)", failure, withdrawn)
}
