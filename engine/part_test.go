package engine_test

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/belay-run/belay/backends/fake"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/testbed"
)

const threeSteps = `steps: [{id: a, run: add a}, {id: b, run: sign}, {id: c, run: add c}]`

// sign adds its machine's name to the log. On the machine "slow" it first waits for release, or to be killed.
func sign(release <-chan struct{}) fake.Script {
	return func(ctx context.Context, p *fake.Process) int {
		if p.Env["MACHINE"] == "slow" {
			select {
			case <-release:
			case <-ctx.Done():
			}
		}
		return add(p, p.Env["MACHINE"])
	}
}

// outcome is what a call of Advance has returned.
type outcome struct {
	next engine.Next
	err  error
}

// begin calls Advance beside the test, and returns once that can get no further.
func (w *worker) begin(part engine.Part) <-chan outcome {
	done := make(chan outcome, 1)
	go func() {
		next, err := w.advance(part, 1)
		done <- outcome{next: next, err: err}
	}()
	synctest.Wait()
	return done
}

func (c *cluster) records() int {
	c.Helper()
	records, err := c.Store.ReadRun(c.Context(), "r")
	testbed.Check(c, err)
	return len(records)
}

func (c *cluster) cancel() {
	c.Helper()
	_, err := c.Cancel(c.Context(), "r")
	testbed.Check(c, err)
}

// A worker that has lost its part adds nothing to the journal, whether its step ends first or it notices first.
func TestFencing(t *testing.T) {
	for _, test := range []struct {
		name      string
		meanwhile func(c *cluster, part engine.Part)
		// overtaken says that the call is to fail. Otherwise it is to tell Temporal that the turn is over.
		overtaken bool
	}{
		{name: "another worker takes the part", overtaken: true, meanwhile: func(c *cluster, part engine.Part) {
			draining := make(chan struct{})
			close(draining)
			_, err := c.newWorker("next").run.Advance(c.Context(), part, engine.AdvanceOptions{Issued: time.Now(), Draining: draining})
			testbed.Check(c, err)
		}},
		{name: "another worker finishes the run", meanwhile: func(c *cluster, part engine.Part) {
			testbed.Check(c, c.newWorker("next").finish(part))
		}},
		{name: "the run is cancelled", meanwhile: func(c *cluster, _ engine.Part) { c.cancel() }},
		{name: "the run is submitted again", meanwhile: func(c *cluster, _ engine.Part) {
			c.cancel()
			_, err := c.resume()
			testbed.Check(c, err)
		}},
		{name: "the run is taken back", meanwhile: func(c *cluster, _ engine.Part) {
			c.cancel()
			c.ok(c.Resume(c.Context(), "r", engine.Options{Fleet: new(engine.Fleet)}))
		}},
	} {
		for _, first := range []string{"its step ends", "it notices"} {
			inCluster(t, test.name+", and "+first, func(c *cluster) {
				release := make(chan struct{})
				c.scripts["sign"] = sign(release)
				part := c.submit(threeSteps)
				slow := c.newWorker("slow").begin(part)
				test.meanwhile(c, part)
				before := c.records()
				if first == "its step ends" {
					close(release)
				}
				got := <-slow
				if test.overtaken {
					testbed.Contains(c, fmt.Sprint(got.err), "another worker has taken this part")
				} else {
					testbed.Equal(c, "the outcome", got, outcome{next: engine.Next{Halt: true}})
				}
				testbed.Equal(c, "records", c.records(), before)

				run, err := c.resume()
				testbed.Check(c, err)
				if run.Status == engine.Running {
					testbed.Check(c, c.newWorker("next").finish(c.part))
				}
				testbed.Equal(c, "log", strings.Replace(c.logFile("c"), "submitter", "next", 1), "a next c")
			})
		}
	}
}

func TestClaims(t *testing.T) {
	inCluster(t, "a try that arrives late does not take the part from a later one", func(c *cluster) {
		release := make(chan struct{})
		c.scripts["sign"] = sign(release)
		part, issued := c.submit(threeSteps), time.Now()
		late := c.newWorker("late")
		time.Sleep(time.Second)
		slow := c.newWorker("slow").begin(part)
		_, err := late.run.Advance(c.Context(), part, engine.AdvanceOptions{Try: 1, Issued: issued})
		testbed.Contains(c, fmt.Sprint(err), "another worker has taken this part")
		close(release)
		testbed.Equal(c, "the later try's outcome", <-slow, outcome{})
		testbed.Equal(c, "log", c.logFile("c"), "a slow c")
	})

	inCluster(t, "a part of an earlier turn claims nothing", func(c *cluster) {
		old := c.submit(threeSteps)
		w := c.newWorker("w")
		c.cancel()
		_, err := c.resume()
		testbed.Check(c, err)
		before := c.records()
		testbed.Equal(c, "the outcome", <-w.begin(old), outcome{next: engine.Next{Halt: true}})
		testbed.Equal(c, "records", c.records(), before)
	})

	inCluster(t, "each branch has a claim of its own", func(c *cluster) {
		release := make(chan struct{})
		c.scripts["sign"] = sign(release)
		part := c.submit(`steps: [{id: each, foreach: {items: [x, y], concurrency: 2, do: [{id: s, run: sign}]}}]`)
		quick := c.newWorker("quick")
		want := engine.Next{Again: true, FanOut: "each", Branches: 2, Concurrency: 2}
		testbed.Equal(c, "the run's outcome", <-quick.begin(part), outcome{next: want})
		branch := engine.Part{Run: "r", Turn: part.Turn, FanOut: "each"}
		slow := c.newWorker("slow").begin(branch)
		branch.Branch = 1
		testbed.Check(c, quick.finish(branch))
		close(release)
		testbed.Equal(c, "the slow branch's outcome", <-slow, outcome{})
		testbed.Check(c, quick.finish(branch)) // as when Temporal has missed the first answer
		testbed.Check(c, quick.finish(part))
		testbed.Equal(c, "logs", c.logFile("each/0/s")+" "+c.logFile("each/1/s"), "slow quick")
		testbed.Equal(c, "status", c.inspect("r").Status, engine.Succeeded)
	})
}

func TestTriesOfAPart(t *testing.T) {
	for _, test := range []struct {
		name     string
		try      int
		openErr  error
		noSecret bool
		// failure is a part of the run's error. If it is empty, the part is to be tried again.
		failure string
	}{
		{name: "a machine's failure is left to the next", try: 3, openErr: container.ErrUnavailable},
		{name: "but not for ever", try: 4, openErr: container.ErrUnavailable, failure: container.ErrUnavailable.Error()},
		{name: "a refusal stops the run at once", try: 1, openErr: container.ErrInvalid, failure: container.ErrInvalid.Error()},
		{name: "so does a missing secret", try: 1, noSecret: true, failure: "--secret KEY"},
		{name: "a part that loses many workers is given up", try: 21, failure: "20 workers were lost"},
	} {
		inCluster(t, test.name, func(c *cluster) {
			part := c.submit("secrets: [KEY]\n" + threeSteps)
			c.openErr = test.openErr
			c.LookupEnv = func(string) (string, bool) { return "s3cr3t-value", !test.noSecret }
			_, err := c.join(c.Engine, "w", "r").advance(part, test.try)
			run := c.inspect("r")
			if test.failure == "" {
				testbed.WantErr(c, err, test.openErr)
				testbed.Equal(c, "status", run.Status, engine.Running)
				return
			}
			testbed.Check(c, err)
			testbed.Equal(c, "status", run.Status, engine.Failed)
			testbed.Contains(c, run.Error, test.failure)
		})
	}
}

// Workers take a run from each other at random moments, and none is told. Each step is still committed once,
// by the worker that had claimed the run last, on top of the files of the step before.
func TestWorkersThatOvertakeEachOther(t *testing.T) {
	const steps = 5
	var text strings.Builder
	text.WriteString("steps:\n")
	for i := range steps {
		fmt.Fprintf(&text, "  - {id: s%d, run: work}\n", i)
	}
	overtaken := 0
	for seed := range uint64(4) {
		inCluster(t, fmt.Sprint("seed ", seed), func(c *cluster) {
			c.scripts["work"] = func(ctx context.Context, p *fake.Process) int {
				_ = ctxio.Sleep(ctx, 300*time.Millisecond) // shorter than a worker takes to notice
				add(p, p.Env["MACHINE"])
				return output(`"`+p.Env["MACHINE"]+`"`)(ctx, p)
			}
			part, random := c.submit(text.String()), rand.New(rand.NewPCG(seed, 0))
			workers := []*worker{c.newWorker("x"), c.newWorker("y"), c.newWorker("z")}
			var calls sync.WaitGroup
			for try := range 6 {
				w := workers[random.IntN(len(workers))]
				calls.Go(func() { _, _ = w.advance(part, try+1) }) // the journal says what has come of it
				// Some takeovers fall on the very moment of a commit.
				time.Sleep(time.Duration(1+random.IntN(4)) * 150 * time.Millisecond)
			}
			calls.Wait()
			run := c.inspect("r")
			testbed.Equal(c, "status", run.Status, engine.Succeeded)
			authors := c.commitsByClaimants()
			testbed.Equal(c, "commits", len(authors), steps)
			testbed.Equal(c, "log", c.logFile(run.Steps[steps-1].ID), strings.Join(authors, " "))
			for _, step := range run.Steps {
				overtaken += len(step.Attempts) - 1
			}
		})
	}
	if overtaken == 0 {
		t.Error("no worker was overtaken in the middle of a step")
	}
}

// commitsByClaimants returns the output of each commit, and checks that it names the worker of the last claim.
func (c *cluster) commitsByClaimants() (authors []string) {
	records, err := c.Store.ReadRun(c.Context(), "r")
	testbed.Check(c, err)
	var claimant string
	for _, record := range records {
		var data struct{ Worker, Output, Status string }
		testbed.Check(c, json.Unmarshal(record.Data, &data))
		switch {
		case record.Type == "part_claimed":
			claimant = data.Worker
		case record.Type == "step_ended" && data.Status == "succeeded":
			testbed.Equal(c, fmt.Sprint("the author of record ", record.Seq), data.Output, claimant)
			authors = append(authors, data.Output)
		}
	}
	return authors
}
