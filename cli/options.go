package cli

import (
	"context"
	"errors"
	"time"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/state"
)

// checkLimits refuses a limit of zero, which the engine would take for one that was not given.
func (f *optionFlags) checkLimits() error {
	changed := f.cmd.Flags().Changed
	switch {
	case changed("budget-usd") && !(f.Budget.USD > 0 && f.Budget.USD <= 1e9):
		return usagef("--budget-usd cannot be %v; a budget must be a positive number", f.Budget.USD)
	case changed("budget-tokens") && f.Budget.Tokens <= 0:
		return usagef("--budget-tokens cannot be %d; a budget must be a positive number", f.Budget.Tokens)
	case f.workerTimeout < time.Second:
		return usagef("--worker-timeout must be at least 1s")
	}
	return nil
}

// forRun is onTopOf for the options of a run that exists.
func (f *optionFlags) forRun(ctx context.Context, e *engine.Engine, id string, opts engine.Options) (engine.Options, error) {
	run, err := e.Inspect(ctx, id)
	if errors.Is(err, state.ErrDamaged) {
		// It may still be forked, and any other command reports the damage.
		return f.onTopOf(engine.Options{}, opts)
	}
	if err != nil {
		return opts, err
	}
	return f.onTopOf(run.Options(), opts)
}

// onTopOf completes the options that the flags give, for a run that has those in before.
// It refuses each flag that could have no effect on such a run.
func (f *optionFlags) onTopOf(before, opts engine.Options) (engine.Options, error) {
	changed := f.cmd.Flags().Changed
	if before.HostAccess && changed("allow-host-access") && !opts.HostAccess {
		return opts, usagef("--allow-host-access=false cannot take back the access that a run was given; start a new run")
	}
	if before.NoCache && changed("no-cache") && !opts.NoCache {
		return opts, usagef("--no-cache=false cannot take back the --no-cache that a run was given; start a new run")
	}
	fleet := before.Fleet
	if opts.Fleet != nil {
		fleet = f.fleet.keeping(before.Fleet)
	}
	if fleet == nil || fleet.Address == "" {
		if *f.detach {
			return opts, usagef("--detach goes with --temporal; on one machine, use nohup or tmux")
		}
		if changed("worker-timeout") {
			return opts, usagef("--worker-timeout goes with --temporal; this run does not go to workers")
		}
		return opts, nil
	}
	if changed("worker-timeout") {
		fleet.WorkerTimeout = f.workerTimeout
	}
	if opts.Fleet != nil || changed("worker-timeout") {
		opts.Fleet = fleet
	}
	return opts, nil
}

// keeping is value, but where the flags name the server of an earlier fleet, they default to that one's.
func (f *fleetFlags) keeping(earlier *engine.Fleet) *engine.Fleet {
	fleet := f.value()
	if earlier == nil || earlier.Address != fleet.Address {
		return fleet
	}
	if f.Namespace == "" {
		fleet.Namespace = earlier.Namespace
	}
	if f.Queue == "" {
		fleet.Queue = earlier.Queue
	}
	return fleet
}
