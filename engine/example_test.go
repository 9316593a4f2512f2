package engine_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/belay-run/belay/backends/fake"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/state"
)

// A step fails, and the run is resumed. The step before it does not run again.
func Example() {
	dir, _ := os.MkdirTemp("", "belay-example-")
	defer os.RemoveAll(dir)
	store, err := state.Open(dir)
	if err != nil {
		log.Panic(err)
	}
	defer store.Close()
	wf, err := engine.ParseWorkflow("belay.yaml", []byte(`{version: 1, sandboxes: {dev: {image: any}}, steps: [{id: build, run: make}, {id: test, run: make test}]}`))
	if err != nil {
		log.Panic(err)
	}

	exitStatus := 1
	e := &engine.Engine{Store: store, Open: func(_ context.Context, req engine.BackendRequest) (engine.Backend, string, error) {
		backend, err := fake.New(req.Label, store.Blobs())
		if err == nil {
			backend.On("make", fake.Reply("", 0))
			backend.On("make test", fake.Reply("", exitStatus))
		}
		return backend, "fake", err
	}}
	e.Observe = func(event engine.Event) {
		if event.Kind == engine.EventStepEnded {
			fmt.Println(event.Step, event.Status)
		}
	}
	run, err := e.Start(context.Background(), wf, engine.StartOptions{})
	if errors.Is(err, engine.ErrFailed) {
		exitStatus = 0
		run, err = e.Resume(context.Background(), run.ID, engine.Options{})
	}
	fmt.Println(run.Status, err)
	// Output:
	// build succeeded
	// test failed
	// test succeeded
	// succeeded <nil>
}

func ExampleParseWorkflow() {
	_, err := engine.ParseWorkflow("belay.yaml", []byte(`version: 1
sandboxes: {dev: {image: alpine}}
steps:
  - {id: test, run: make test, timeot: 10m}
`))
	fmt.Println(err)
	// Output: belay.yaml:4:32: a step has no key "timeot"; did you mean "timeout"?
}
