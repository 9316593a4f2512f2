package engine_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/belay-run/belay/backends/fake"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/memorys3"
)

// cluster is a harness whose store is a bucket in memory. The test plays Temporal's part, and hands work to workers.
type cluster struct {
	*harness
	s3 *memorys3.Server
	// scripts are those of every machine, beside "add X". They find the machine's name in $MACHINE.
	scripts map[string]fake.Script
	// openErr and submitErr, if set, are what opening a backend and submitting a run fail with.
	openErr, submitErr error

	mu sync.Mutex
	// request is the last one for a backend. part is the last submission, and fleet is where that went.
	request engine.BackendRequest
	part    engine.Part
	fleet   engine.Fleet
}

var someFleet = engine.Fleet{Address: "temporal:7233", Namespace: "default", Queue: "belay"}

// inCluster runs a test on a clock that jumps ahead whenever all are waiting.
func inCluster(t *testing.T, name string, test func(*cluster)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			c := &cluster{s3: memorys3.New(t), scripts: map[string]fake.Script{}}
			c.harness = &harness{T: t, dir: t.TempDir()}
			c.Engine = c.machine("submitter")
			test(c)
		})
	})
}

// machine returns an engine with a view of the bucket of its own.
func (c *cluster) machine(name string) *engine.Engine {
	e := &engine.Engine{Store: c.s3.Open(), LookupEnv: func(string) (string, bool) { return "s3cr3t-value", true }}
	e.Submit = func(_ context.Context, fleet engine.Fleet, part engine.Part) error {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.part, c.fleet = part, fleet
		return c.submitErr
	}
	e.Open = func(_ context.Context, req engine.BackendRequest) (engine.Backend, string, error) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if req.Workflow != nil {
			c.request = req
		}
		if c.openErr != nil {
			return nil, "", c.openErr
		}
		backend, err := fake.New("test", e.Store.Blobs())
		if err != nil {
			return nil, "", err
		}
		backend.OnOther(func(_ context.Context, p *fake.Process) int {
			return add(p, os.Expand(strings.TrimPrefix(p.Command, "add "), func(name string) string { return p.Env[name] }))
		})
		for command, script := range c.scripts {
			backend.On(command, func(ctx context.Context, p *fake.Process) int {
				p.Env["MACHINE"] = name
				return script(ctx, p)
			})
		}
		return backend, cmp.Or(req.Name, "usual"), nil
	}
	return e
}

// submit starts the run r on workers, and returns its part.
func (c *cluster) submit(text string) engine.Part {
	c.Helper()
	_, err := c.Start(c.Context(), c.workflow(text), engine.StartOptions{ID: "r", Options: engine.Options{Fleet: &someFleet}})
	testbed.Check(c, err)
	return c.part
}

func (c *cluster) inspect(id string) *engine.Run {
	c.Helper()
	run, err := c.Inspect(c.Context(), id)
	testbed.Check(c, err)
	return run
}

// worker is one that has joined a run.
type worker struct {
	c    *cluster
	name string
	run  *engine.SharedRun
}

func (c *cluster) join(e *engine.Engine, name, id string) *worker {
	c.Helper()
	run, err := e.Join(c.Context(), id)
	testbed.Check(c, err)
	return &worker{c: c, name: name, run: run}
}

// newWorker returns one on a machine of its own, for the run r.
func (c *cluster) newWorker(name string) *worker { return c.join(c.machine(name), name, "r") }

func (w *worker) advance(part engine.Part, try int) (engine.Next, error) {
	return w.run.Advance(w.c.Context(), part, engine.AdvanceOptions{Worker: w.name, Try: try, Issued: time.Now()})
}

// finish takes a part to its end, with the branches of its fan-outs one after another.
func (w *worker) finish(part engine.Part) error {
	for try := 1; ; try++ {
		next, err := w.advance(part, try)
		if errors.Is(err, container.ErrUnavailable) {
			continue
		}
		if err != nil || !next.Again {
			return err
		}
		for i := range next.Branches {
			if err := w.finish(engine.Part{Run: part.Run, Turn: part.Turn, FanOut: next.FanOut, Branch: i}); err != nil {
				return fmt.Errorf("branch %d: %w", i, err)
			}
		}
		try = 0
	}
}
