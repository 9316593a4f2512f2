// Package workflow parses and validates workflow files. docs/workflows.md
// describes the format.
package workflow

import (
	"encoding/json"
	"iter"
	"slices"
	"time"

	"github.com/belay-run/belay/container"
)

// Workflow is a valid workflow.
type Workflow struct {
	// File is the name that errors use, and Text is the source as UTF-8.
	File, Text string

	Name    string
	Inputs  []Input
	Secrets []string
	// Env is set for every step.
	Env       map[string]*Template
	Sandboxes []*Sandbox
	Steps     []*Step
}

// Sandbox returns the named sandbox, or nil.
func (w *Workflow) Sandbox(name string) *Sandbox {
	for _, s := range w.Sandboxes {
		if s.Name == name {
			return s
		}
	}
	return nil
}

// Input is a value that is given when a run starts.
type Input struct {
	Name, Description string
	// Type is string, number, integer, boolean, array or object.
	Type string
	// Default is nil if the input is required.
	Default json.RawMessage

	pos Pos
}

// Sandbox describes where steps run.
type Sandbox struct {
	Name string
	// Image is nil for a lab, which has Spec.Compose. Its paths are relative to the workflow's file.
	Image *Template
	Env   map[string]*Template
	Copy  []Copy
	Pos   Pos
	// Spec has the settings that need no evaluation.
	Spec container.ContainerSpec
	// NoSnapshots is set by "snapshot: false".
	NoSnapshots bool
}

// Copy brings a file or directory of the host into a sandbox.
type Copy struct {
	// From is relative to the workflow's file.
	From *Template
	// To is clean, but ends in a slash if a file is to go inside it.
	To string
}

// Step is one step of a workflow.
type Step struct {
	ID string
	// If is nil for a step that always runs.
	If *Expr

	// Sandbox names where the step runs, and Service, at ServicePos, where in a lab if not in its default one.
	Sandbox, Service string
	ServicePos       Pos
	Run              string
	Env              map[string]*Template
	User, Workdir    string
	Copy             []Copy
	// Timeout is zero for no limit. It applies to each attempt.
	Timeout      time.Duration
	Retry        Retry
	Capture      []string
	OutputSchema *Schema
}

// Retry says how often a failing step is tried.
type Retry struct {
	// Attempts counts the first one too.
	Attempts int
	// Backoff is the wait before the second attempt. It doubles for each later one.
	Backoff time.Duration
}

// AllSteps visits every step, in the order written.
func (w *Workflow) AllSteps() iter.Seq[*Step] { return slices.Values(w.Steps) }

// Copies returns every copy in the workflow.
func (w *Workflow) Copies() (copies []Copy) {
	for _, s := range w.Sandboxes {
		copies = append(copies, s.Copy...)
	}
	for s := range w.AllSteps() {
		copies = append(copies, s.Copy...)
	}
	return copies
}
