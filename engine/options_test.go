package engine_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/belay-run/belay/backends/fake"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
	"github.com/belay-run/belay/state/snapshot"
)

// optionSteps waits for approval before it has a sandbox, and then shows the effect of every option.
const optionSteps = `
secrets: [KEY]
budget: {usd: 50, tokens: 5000}
sandboxes: {dev: {image: any, snapshot: {max_size: 1GiB}, setup: {run: install}}}
steps:
  - {id: ask, approve: Go on?}
  - {id: one, agent: claude, prompt: go}
  - {id: two, agent: claude, prompt: go}`

// effects is what the world has seen of a run's last turn.
type effects struct {
	request     engine.BackendRequest
	fleet       engine.Fleet
	agentArgs   []string
	ranSetup    bool
	snapshotCap int64
	status      engine.Status
}

// optionRow is one field of Options.
type optionRow struct {
	field, flag string
	set         func(*engine.Options)
	applied     func(effects) bool
}

var optionRows = []optionRow{
	{field: "Backend", flag: "--backend",
		set:     func(o *engine.Options) { o.Backend = "other" },
		applied: func(e effects) bool { return e.request.Name == "other" }},
	{field: "Runtime", flag: "--runtime",
		set:     func(o *engine.Options) { o.Runtime = "runsc" },
		applied: func(e effects) bool { return e.request.Runtime == "runsc" }},
	{field: "HostAccess", flag: "--allow-host-access",
		set:     func(o *engine.Options) { o.HostAccess = true },
		applied: func(e effects) bool { return e.request.HostAccess }},
	{field: "NoCache", flag: "--no-cache",
		set:     func(o *engine.Options) { o.NoCache = true },
		applied: func(e effects) bool { return e.ranSetup }},
	{field: "MaxSnapshotBytes", flag: "--max-snapshot-size",
		set:     func(o *engine.Options) { o.MaxSnapshotBytes = 7 << 20 },
		applied: func(e effects) bool { return e.snapshotCap == 7<<20 }},
	{field: "Budget.USD", flag: "--budget-usd",
		set:     func(o *engine.Options) { o.Budget.USD = 2 },
		applied: func(e effects) bool { return slices.Contains(e.agentArgs, "--max-budget-usd=2") }},
	{field: "Budget.Tokens", flag: "--budget-tokens",
		set:     func(o *engine.Options) { o.Budget.Tokens = 60 },
		applied: func(e effects) bool { return e.status == engine.OverBudget }},
	{field: "Fleet.Address", flag: "--temporal",
		set:     func(o *engine.Options) { o.Fleet.Address = "other:7233" },
		applied: func(e effects) bool { return e.fleet.Address == "other:7233" }},
	{field: "Fleet.Namespace", flag: "--namespace",
		set:     func(o *engine.Options) { o.Fleet.Namespace = "other" },
		applied: func(e effects) bool { return e.fleet.Namespace == "other" }},
	{field: "Fleet.Queue", flag: "--queue",
		set:     func(o *engine.Options) { o.Fleet.Queue = "other" },
		applied: func(e effects) bool { return e.fleet.Queue == "other" }},
	{field: "Fleet.WorkerTimeout", flag: "--worker-timeout",
		set:     func(o *engine.Options) { o.Fleet.WorkerTimeout = time.Hour },
		applied: func(e effects) bool { return e.fleet.WorkerTimeout == time.Hour }},
}

func (r optionRow) forWorkers() bool { return strings.HasPrefix(r.field, "Fleet.") }

// fieldsOf lists the paths of all that can be set in a struct.
func fieldsOf(t reflect.Type, prefix string) (fields []string) {
	for field := range t.Fields() {
		inner := field.Type
		if inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		if inner.Kind() == reflect.Struct {
			fields = append(fields, fieldsOf(inner, prefix+field.Name+".")...)
		} else {
			fields = append(fields, prefix+field.Name)
		}
	}
	return fields
}

// trial takes runs of optionSteps to their end, in this process or on workers.
type trial struct {
	*cluster
	// plain has no option but the place, and given has all.
	plain, given engine.Options
	seen         effects
}

func newTrial(c *cluster, onWorkers bool) *trial {
	x := &trial{cluster: c}
	if onWorkers {
		x.plain.Fleet, x.given.Fleet = new(someFleet), new(someFleet)
	}
	for _, row := range optionRows {
		if onWorkers || !row.forWorkers() {
			row.set(&x.given)
		}
	}
	c.scripts["install"] = func(context.Context, *fake.Process) int {
		x.seen.ranSetup = true
		return 0
	}
	c.scripts["claude"] = func(_ context.Context, p *fake.Process) int {
		x.seen.agentArgs = p.Argv
		_, _ = io.WriteString(p.Stdout, `{"type":"result","subtype":"success","usage":{"input_tokens":100}}`)
		return 0
	}
	return x
}

// settle has workers do their part, if the run has gone to them. It returns the run as it has stopped.
func (x *trial) settle(run *engine.Run, err error) *engine.Run {
	x.Helper()
	if run == nil {
		x.Fatalf("no run was returned: %v", err)
	}
	if run.Status == engine.Running {
		testbed.Check(x, x.join(x.Engine, "w", run.ID).finish(x.part))
	}
	return x.inspect(run.ID)
}

func (x *trial) run(id string, opts engine.Options) *engine.Run {
	return x.settle(x.Start(x.Context(), x.workflow(optionSteps), engine.StartOptions{ID: id, Options: opts}))
}

func (x *trial) resumeWith(opts engine.Options) *engine.Run {
	return x.settle(x.Resume(x.Context(), "r", opts))
}

func (x *trial) fork(wf *engine.Workflow, opts engine.Options) *engine.Run {
	return x.settle(x.Fork(x.Context(), "parent", engine.ForkOptions{
		From: "ask", Workflow: wf, StartOptions: engine.StartOptions{ID: "r", Options: opts},
	}))
}

// whileDown has a turn fail before its first step, since there is no daemon.
func (x *trial) whileDown(turn func() *engine.Run) {
	x.Helper()
	x.openErr = container.ErrUnavailable
	testbed.Equal(x, "the status while the daemon is down", turn().Status, engine.Failed)
	x.openErr = nil
}

// finish resumes a run with no options, approves it unless that is done, and returns the effects of its last turn.
func (x *trial) finish(id string) effects {
	x.Helper()
	if x.inspect(id).Status != engine.Waiting {
		testbed.Equal(x, "status", x.settle(x.Resume(x.Context(), id, engine.Options{})).Status, engine.Waiting)
	}
	_, err := x.Approve(x.Context(), id, "ask", true, "")
	testbed.Check(x, err)
	x.seen, x.request, x.fleet = effects{}, engine.BackendRequest{}, engine.Fleet{}
	run := x.settle(x.Resume(x.Context(), id, engine.Options{}))
	step, err := run.Step("one")
	testbed.Check(x, err)
	manifest, err := snapshot.Load(x.Context(), x.Store.Blobs(), step.Snapshots["dev"])
	testbed.Check(x, err)
	x.seen.request, x.seen.fleet = x.request, x.fleet
	x.seen.status, x.seen.snapshotCap = run.Status, manifest.Settings.MaxBytes
	return x.seen
}

// optionRoutes are the ways in which a run r comes by its options. They are given once, and never again.
var optionRoutes = map[string]func(x *trial){
	"run": func(x *trial) { x.run("r", x.given) },
	"run while the daemon is down": func(x *trial) {
		x.whileDown(func() *engine.Run { return x.run("r", x.given) })
	},
	"run while Temporal is down": func(x *trial) {
		x.submitErr = container.ErrUnavailable
		x.run("r", x.given)
		x.submitErr = nil
	},
	"run, and cancel": func(x *trial) {
		_, _ = x.Start(x.Context(), x.workflow(optionSteps), engine.StartOptions{ID: "r", Options: x.given}) // no worker takes it
		x.cancel()
	},
	"resume": func(x *trial) {
		x.run("r", x.plain)
		x.resumeWith(x.given)
	},
	"resume while the daemon is down": func(x *trial) {
		x.run("r", x.plain)
		x.whileDown(func() *engine.Run { return x.resumeWith(x.given) })
	},
	"resume without a secret, and cancel": func(x *trial) {
		x.run("r", x.plain)
		lookup := x.LookupEnv
		x.LookupEnv = func(string) (string, bool) { return "", false }
		_, _ = x.Resume(x.Context(), "r", x.given) // which only workers can go on with, and none takes it
		x.LookupEnv = lookup
		x.cancel()
	},
	"approve without resuming": func(x *trial) {
		x.run("r", x.plain)
		_, err := x.Approve(x.Context(), "r", "ask", true, "")
		testbed.Check(x, err)
		_, err = x.SetOptions(x.Context(), "r", x.given)
		testbed.Check(x, err)
	},
	"fork": func(x *trial) {
		x.run("parent", x.plain)
		x.fork(nil, x.given)
	},
	"fork with a file while the daemon is down": func(x *trial) {
		x.run("parent", x.plain)
		x.whileDown(func() *engine.Run { return x.fork(x.workflow(optionSteps), x.given) })
	},
	"fork of a parent that has them": func(x *trial) {
		x.run("parent", x.given)
		x.fork(x.workflow(optionSteps), engine.Options{})
	},
	"fork of a parent that never had a backend": func(x *trial) {
		x.whileDown(func() *engine.Run { return x.run("parent", x.given) })
		x.fork(nil, engine.Options{})
	},
}

// Every option is recorded and applied, or else refused by name.
func TestNoOptionIsLost(t *testing.T) {
	var covered []string
	for _, row := range optionRows {
		covered = append(covered, row.field)
	}
	for _, field := range fieldsOf(reflect.TypeFor[engine.Options](), "") {
		if !slices.Contains(covered, field) {
			t.Errorf("Options.%s has no row in optionRows", field)
		}
	}

	for place, onWorkers := range map[string]bool{"embedded": false, "on workers": true} {
		inCluster(t, place, func(c *cluster) {
			x := newTrial(c, onWorkers)
			// This fills the cache of setups, so that only NoCache has one run again.
			cached := x.given
			cached.NoCache = false
			for i, opts := range []engine.Options{x.plain, cached, cached} {
				x.finish(x.run(fmt.Sprint("earlier", i), opts).ID)
			}
			testbed.Equal(x, "a cached setup ran", x.seen.ranSetup, false)
			seen := x.finish(x.run("plain", x.plain).ID)
			for _, row := range optionRows {
				testbed.Equal(x, row.field+" shows although it was not given", row.applied(seen), false)
			}

			for name, route := range optionRoutes {
				route(x)
				seen := x.finish("r")
				for _, row := range optionRows {
					testbed.Equal(x, name+": "+row.field+" is applied", row.applied(seen), onWorkers || !row.forWorkers())
				}
				testbed.Check(x, x.Remove(x.Context(), "r", engine.RemoveOptions{}))
				if err := x.Remove(x.Context(), "parent", engine.RemoveOptions{}); !errors.Is(err, state.ErrNoSuchRun) {
					testbed.Check(x, err)
				}
			}
		})
	}

	inCluster(t, "while workers have the run, each is refused", func(c *cluster) {
		c.submit(optionSteps)
		before := c.records()
		for _, row := range optionRows {
			opts := engine.Options{Fleet: new(someFleet)}
			row.set(&opts)
			_, err := c.Resume(c.Context(), "r", opts)
			testbed.WantErr(c, err, state.ErrRunHeld, "so "+row.flag+" cannot change", "belay cancel r")
		}
		testbed.Equal(c, "records", c.records(), before)
	})

	inCluster(t, "while workers have the run, those that it has may be given again", func(c *cluster) {
		x := newTrial(c, true)
		for _, opts := range []engine.Options{x.given, {}} {
			_, err := x.Start(x.Context(), x.workflow(optionSteps), engine.StartOptions{Options: x.given})
			testbed.Check(x, err)
			_, err = x.Resume(x.Context(), x.part.Run, opts)
			testbed.Check(x, err)
			testbed.Equal(x, "the fleet", x.fleet, *x.given.Fleet)
		}
	})

	inCluster(t, "once the run has succeeded, each gets a warning", func(c *cluster) {
		c.ok(c.start("steps: [{id: a, run: add a}]"))
		warnings := c.keepWarnings()
		for _, row := range optionRows {
			opts, flag := engine.Options{}, row.flag
			if row.forWorkers() {
				opts.Fleet, flag = new(someFleet), "--temporal"
			}
			row.set(&opts)
			warnings.Reset()
			c.ok(c.Resume(c.Context(), "r", opts))
			testbed.Contains(c, warnings.String(), "nothing is left for "+flag+" to")
		}
	})

	inCluster(t, "a session keeps each, and hands it to its forks", func(c *cluster) {
		x := newTrial(c, false)
		wf := c.workflow("steps: [{id: a, run: add a}]")
		x.openErr = container.ErrUnavailable
		_, err := x.StartSession(x.Context(), wf, engine.StartOptions{ID: "started", Options: x.given})
		testbed.WantErr(x, err, container.ErrUnavailable)
		_, err = x.StartSession(x.Context(), wf, engine.StartOptions{ID: "opened"})
		testbed.WantErr(x, err, container.ErrUnavailable)
		_, err = x.OpenSession(x.Context(), "opened", x.given)
		testbed.WantErr(x, err, container.ErrUnavailable)
		x.openErr = nil
		for _, id := range []string{"started", "opened"} {
			session, err := x.OpenSession(x.Context(), id, engine.Options{})
			testbed.Check(x, err)
			fork, err := session.Fork(x.Context(), "a")
			testbed.Check(x, err)
			testbed.Check(x, errors.Join(fork.Close(), session.Close()))
			testbed.Equal(x, "the options of "+id, x.inspect(id).Options(), x.given)
			testbed.Equal(x, "those of its fork", x.inspect(fork.ID()).Options(), x.given)
		}
		_, err = x.StartSession(x.Context(), wf, engine.StartOptions{Options: engine.Options{Fleet: &someFleet}})
		testbed.WantErr(x, err, container.ErrInvalid, "--temporal")
		_, err = x.OpenSession(x.Context(), "opened", engine.Options{Fleet: &someFleet})
		testbed.WantErr(x, err, container.ErrInvalid, "--temporal")
	})
}

// keepWarnings collects the engine's warnings from now on.
func (h *harness) keepWarnings() *strings.Builder {
	warnings := new(strings.Builder)
	h.Observe = func(event engine.Event) {
		if event.Kind == engine.EventWarning {
			fmt.Fprintln(warnings, event.Message)
		}
	}
	return warnings
}

func TestOptionsThatMeanNothingAreRefused(t *testing.T) {
	h := newHarness(t)
	_, err := h.start("steps: [{id: a, run: absent}]")
	testbed.WantErr(t, err, engine.ErrFailed)
	for _, test := range []struct {
		flag string
		opts engine.Options
	}{
		{flag: "--budget-usd", opts: engine.Options{Budget: engine.Budget{USD: -1}}},
		{flag: "--budget-usd", opts: engine.Options{Budget: engine.Budget{USD: math.NaN()}}},
		{flag: "--budget-tokens", opts: engine.Options{Budget: engine.Budget{Tokens: -1}}},
		{flag: "--max-snapshot-size", opts: engine.Options{MaxSnapshotBytes: -1}},
		{flag: "--worker-timeout", opts: engine.Options{Fleet: &engine.Fleet{Address: "t:1", WorkerTimeout: -1}}},
		{flag: "--queue", opts: engine.Options{Fleet: &engine.Fleet{Queue: "q"}}},
		{flag: "--store", opts: engine.Options{Fleet: &someFleet}},
	} {
		start := engine.StartOptions{Options: test.opts}
		_, started := h.Start(t.Context(), h.workflow("steps: [{id: a, run: add a}]"), start)
		_, resumed := h.Resume(t.Context(), "r", test.opts)
		_, forked := h.Fork(t.Context(), "r", engine.ForkOptions{From: "a", StartOptions: start})
		for _, err := range []error{started, resumed, forked} {
			testbed.WantErr(t, err, container.ErrInvalid, test.flag)
		}
	}
}

func TestOptionsThatABackendRefusesDoNotBlockTheRun(t *testing.T) {
	for place, onWorkers := range map[string]bool{"embedded": false, "on workers": true} {
		inCluster(t, place, func(c *cluster) {
			x := newTrial(c, onWorkers)
			x.plain.Runtime = "first"
			x.run("r", x.plain)
			x.openErr = container.ErrInvalid
			refused := x.resumeWith(x.given)
			testbed.Contains(x, refused.Error, "keeps what it had before for --backend, --runtime, --allow-host-access")
			x.openErr = nil
			seen := x.finish("r")
			testbed.Equal(x, "the backend", fmt.Sprint(seen.request.Name, " ", seen.request.Runtime, " ", seen.request.HostAccess), "usual first false")
			testbed.Equal(x, "the status, by the budget that was given with them", seen.status, engine.OverBudget)
		})
	}
}
