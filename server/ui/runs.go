package ui

import (
	"context"
	"encoding/json"
	"net/http"
	"strings"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/fault"
)

type listedRun struct {
	ID      string         `json:"id"`
	Name    string         `json:"name"`
	Status  engine.Status  `json:"status"`
	Started time.Time      `json:"started,omitzero"`
	Origin  *engine.Origin `json:"origin,omitempty"`
	Done    int            `json:"done"`
	Total   int            `json:"total"`
}

func (s server) runs(r *http.Request) ([]listedRun, error) {
	runs, err := s.Engine.List(r.Context())
	listed := make([]listedRun, len(runs))
	for i, run := range runs {
		done, total := run.Progress()
		listed[i] = listedRun{run.ID, run.Name, run.Status, run.Started, run.Origin, done, total}
	}
	return listed, err
}

// run leaves out what the timeline does not show, since outputs can be large. Of a branch's, the score stays.
func (s server) run(r *http.Request) (*engine.Run, error) {
	run, err := s.Engine.Inspect(r.Context(), r.PathValue("run"))
	if err != nil {
		return nil, err
	}
	for _, step := range run.Steps {
		var kept struct {
			Score *float64 `json:"score,omitempty"`
		}
		output := step.Output
		step.Output, step.Snapshots, step.Captures = nil, nil, nil
		if step.Kind == engine.KindBranch && json.Unmarshal(output, &kept) == nil {
			step.Output, _ = json.Marshal(kept) // it was read as JSON
		}
	}
	return run, nil
}

type stepDetail struct {
	// Output is indented text, as JavaScript would round large numbers.
	Output   string           `json:"output,omitempty"`
	Captures []engine.Capture `json:"captures,omitempty"`
	// Source is its script or its prompt, as written.
	Source string `json:"source,omitempty"`
}

func (s server) step(r *http.Request) (detail stepDetail, err error) {
	run, err := s.Engine.Inspect(r.Context(), r.PathValue("run"))
	if err != nil {
		return detail, err
	}
	step, err := run.Step(r.FormValue("step"))
	if err != nil {
		return detail, err
	}
	if detail.Captures = step.Captures; len(step.Output) > 0 {
		indented, _ := json.MarshalIndent(step.Output, "", "  ") // it was read as JSON
		detail.Output = strings.NewReplacer(`\\`, `\\`, `\u003c`, "<", `\u003e`, ">", `\u0026`, "&").Replace(string(indented))
	}
	if wf, err := run.Workflow(); err == nil {
		detail.Source = wf.Source(step.ID)
	}
	return detail, nil
}

// done is the reply to an action. The page sees its effect in the run.
type done struct{}

func (s server) approve(r *http.Request) (done, error) {
	var answer struct {
		Step     string `json:"step"`
		Approved *bool  `json:"approved"`
		Comment  string `json:"comment"`
	}
	if err := json.NewDecoder(r.Body).Decode(&answer); err != nil || answer.Approved == nil {
		return done{}, fault.Newf(container.ErrInvalid, "send up to 1 MiB of JSON with step, approved and perhaps comment")
	}
	if _, err := s.Engine.Approve(r.Context(), r.PathValue("run"), answer.Step, *answer.Approved, answer.Comment); err != nil {
		return done{}, err
	}
	if _, err := s.resume(r); err != nil {
		return done{}, fault.Newf(container.ErrInvalid, "the answer is recorded, but the run cannot go on: %v", err)
	}
	return done{}, nil
}

// Leaving the page does not break an action off half way.

func (s server) resume(r *http.Request) (done, error) {
	return done{}, s.Resume(context.WithoutCancel(r.Context()), r.PathValue("run"))
}

func (s server) cancel(r *http.Request) (done, error) {
	_, err := s.Engine.Cancel(context.WithoutCancel(r.Context()), r.PathValue("run"))
	return done{}, err
}
