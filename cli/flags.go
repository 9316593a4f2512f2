package cli

import (
	"maps"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/workflow"
	"github.com/belay-run/belay/server/worker"
)

// inputFlags are the ways to give a workflow its inputs.
type inputFlags struct {
	pairs []string
	file  string
}

func (f *inputFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringArrayVar(&f.pairs, "input", nil, "set an input, as `name=value` (repeatable)")
	cmd.Flags().StringVar(&f.file, "input-file", "", "read inputs from a YAML or JSON `file`; --input wins")
}

func (f *inputFlags) values() (map[string]string, error) {
	inputs := map[string]string{}
	if f.file != "" {
		fromFile, err := workflow.LoadInputs(f.file)
		if err != nil {
			return nil, err
		}
		maps.Copy(inputs, fromFile)
	}
	for _, pair := range f.pairs {
		name, value, ok := strings.Cut(pair, "=")
		if !ok {
			return nil, usagef("--input takes name=value, and %q has no =", pair)
		}
		inputs[name] = value
	}
	return inputs, nil
}

// optionFlags are the flags of every command that sets a run going.
type optionFlags struct {
	engine.Options
	maxSize       string
	fleet         fleetFlags
	workerTimeout time.Duration
	// detach points to the app's flag. cmd tells which flags were given.
	detach *bool
	cmd    *cobra.Command
}

func (f *optionFlags) add(a *app, cmd *cobra.Command, backendDefault string) {
	f.cmd, f.detach = cmd, &a.detach
	f.fleet.add(cmd, "hand the run to the workers of the Temporal server at this `address`; none takes it back")
	cmd.Flags().BoolVar(&a.detach, "detach", false, "once workers have the run, do not wait for it")
	cmd.Flags().DurationVar(&f.workerTimeout, "worker-timeout", worker.DefaultTimeout, "take a worker for lost once it has been silent for this `time`")
	backendFlag(cmd, &f.Backend, backendDefault)
	flags := cmd.Flags()
	flags.StringVar(&f.Runtime, "runtime", "", "run sandboxes on Docker under the runtime of this `name`, such as gVisor's runsc")
	flags.BoolVar(&f.HostAccess, "allow-host-access", false, "let Compose files reach into this machine: privileged, host namespaces, bind mounts anywhere")
	flags.BoolVar(&f.NoCache, "no-cache", false, "run each sandbox's setup, even if an earlier run has left its result")
	flags.StringVar(&f.maxSize, "max-snapshot-size", "", "replace every sandbox's snapshot.max_size with this `size`, such as 2GiB")
	flags.Float64Var(&f.Budget.USD, "budget-usd", 0, "stop once the run's agents have cost this many `dollars` in all")
	flags.Int64Var(&f.Budget.Tokens, "budget-tokens", 0, "stop once the run's agents have used this many `tokens` in all")
}

func (f *optionFlags) options() (_ engine.Options, err error) {
	f.Fleet = f.fleet.value()
	if (f.Fleet == nil || f.Fleet.Address == "") && f.fleet.Namespace+f.fleet.Queue != "" {
		return f.Options, usagef("--namespace and --queue go with --temporal and the address of a server")
	}
	if err := f.fleet.check(); err != nil {
		return f.Options, err
	}
	if f.maxSize != "" {
		if f.MaxSnapshotBytes, err = workflow.ParseSize(f.maxSize); err != nil {
			return f.Options, usagef("--max-snapshot-size cannot be %q; %w", f.maxSize, err)
		}
	}
	return f.Options, f.checkLimits()
}

// startFlags are the flags of the commands that make a new run.
type startFlags struct {
	optionFlags
	inputs inputFlags
	id     string
}

func (f *startFlags) add(a *app, cmd *cobra.Command, backendDefault string) {
	cmd.Flags().StringVar(&f.id, "id", "", "give the run this `ID` (default: made from the date)")
	f.optionFlags.add(a, cmd, backendDefault)
	f.inputs.add(cmd)
}

func (f *startFlags) options() (opts engine.StartOptions, err error) {
	if opts.Options, err = f.optionFlags.options(); err == nil {
		opts.Inputs, err = f.inputs.values()
	}
	opts.ID = f.id
	return opts, err
}

// pointFlags adds the flags that narrow down RUN STEP.
func pointFlags(cmd *cobra.Command, at *engine.Point) {
	cmd.Flags().StringVar(&at.Sandbox, "sandbox", "", "the sandbox's `name` (default: the one that the step ran in)")
	backendFlag(cmd, &at.Backend, asBefore)
}
