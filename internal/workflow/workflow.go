// Package workflow parses and validates workflow files. docs/workflows.md
// describes the format.
package workflow

import (
	"encoding/json"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/belay-run/belay/container"
)

// Workflow is a valid workflow.
type Workflow struct {
	// File is the name that errors use, and Text is the source as UTF-8.
	File, Text string

	Name    string
	Inputs  []Input
	Secrets []Secret
	Budget  Budget
	// Env is set for every step.
	Env map[string]*Template
	// Shell is the default for steps and setups.
	Shell     Shell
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

// Secret names a variable of belay's environment that steps get, and that is never recorded.
type Secret struct {
	Name string
	// Hosts, if any, binds it: steps get a placeholder, which the proxy replaces in requests to them.
	Hosts []string
}

// Budget limits what a run's agents may use. Zero means no limit.
type Budget struct {
	USD    float64
	Tokens int64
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
	// Repo, if set, is a path in the git checkout that goes in Spec.Workdir. It is relative to the workflow's file.
	Repo *Template
	Copy []Copy
	Pos  Pos
	// Spec has the settings that need no evaluation.
	Spec container.ContainerSpec
	// NoSnapshots is set by "snapshot: false".
	NoSnapshots bool
	// Setup is nil for a sandbox that has none.
	Setup *Setup
}

// Setup is a script that runs on a sandbox's image before anything else, and whose result later runs use again.
type Setup struct {
	// Step has the script, its shell, variables, user and timeout.
	Step
	// Files are all of the host's that the script has.
	Files []SetupFile
}

// SetupFile is a file, a directory or a pattern, relative to the workflow's file.
type SetupFile struct {
	Pattern string
	Pos     Pos
}

// Copy brings a file or directory of the host into a sandbox.
type Copy struct {
	// From is relative to the workflow's file.
	From *Template
	// To is clean, but ends in a slash if a file is to go inside it.
	To string
}

// Step is one step of a workflow. It has exactly one of Run, Agent, Gate, FanOut, Approve and Deploy.
type Step struct {
	ID string
	// If is nil for a step that always runs.
	If *Expr

	Gate   *Gate
	FanOut *FanOut
	// Approve is the message for whoever is to approve.
	Approve *Template

	// Deploy ships the files of Sandbox.
	Deploy *Deploy

	// The rest is for steps that have Run or Agent.

	Agent *Agent
	// Serves is set if Run is a service: a process that goes on after its step.
	Serves *Serves
	// Sandbox names where the step runs, and Service, at ServicePos, where in a lab if not in its default one.
	Sandbox, Service string
	ServicePos       Pos
	Run              string
	Shell            Shell
	Env              map[string]*Template
	User, Workdir    string
	Copy             []Copy
	// Timeout is zero for no limit. It applies to each attempt or, for a service, to each wait until it is ready.
	Timeout      time.Duration
	Retry        Retry
	Capture      []string
	OutputSchema *OutputSchema
}

// Serves has what only a service step has.
type Serves struct {
	// Ready is a script that exits with 0 once the service can be used. It may be empty.
	Ready string
}

// Agent is a coding agent's turn.
type Agent struct {
	// Name is claude, codex or gemini.
	Name   string
	Prompt *Template
	// Model is nil for the agent's default.
	Model *Template
	Args  []string
	// Continue is the ID of the step whose conversation goes on, Latest, or empty for a new one.
	Continue string
	// Price, if set, is used for an agent that reports no cost.
	Price *Price
}

// Deploy describes a deployment.
type Deploy struct {
	// Environment and Hostname may be nil.
	Name, Environment, Hostname *Template
	// Command, if set, replaces the sandbox's entrypoint and command.
	Command []string
	Env     map[string]*Template
	// Settings is a request of the deployment API, in which the above and the image are yet to be set.
	Settings json.RawMessage
}

// Latest is the Agent.Continue that means the agent's most recent conversation in the sandbox.
const Latest = "*"

// Price is in US dollars for a million tokens.
type Price struct{ Input, CachedInput, Output float64 }

// Gate repeats Do until Check passes.
type Gate struct {
	Attempts  int
	Reset     bool
	Do, Check []*Step
}

// FanOut runs steps on forks of the current files: Do for each of Items, or else each of Branches.
type FanOut struct {
	Items    *Expr
	Do       []*Step
	Branches []Branch

	Concurrency int
	// Pick, if set, scores each branch. The run goes on from the files of the best.
	Pick *Expr
}

// Branch is one of the sequences of a parallel step.
type Branch struct {
	Name  string
	Steps []*Step
}

// Retry says how often a failing step is tried.
type Retry struct {
	// Attempts counts the first one too.
	Attempts int
	// Backoff is the wait before the second attempt. It doubles for each later one.
	Backoff time.Duration
}

// AllSteps visits every step, in the order written.
func (w *Workflow) AllSteps() iter.Seq[*Step] { return slices.Values(flatten(nil, w.Steps)) }

func flatten(all, steps []*Step) []*Step {
	for _, s := range steps {
		switch all = append(all, s); {
		case s.Gate != nil:
			all = flatten(flatten(all, s.Gate.Do), s.Gate.Check)
		case s.FanOut != nil:
			all = flatten(all, s.FanOut.Do)
			for _, branch := range s.FanOut.Branches {
				all = flatten(all, branch.Steps)
			}
		}
	}
	return all
}

// StepAt returns the step of a run that has an ID such as fix/2/edit, or nil.
func (w *Workflow) StepAt(id string) *Step { return stepAt(w.Steps, strings.Split(id, "/")) }

// stepAt follows a step's path, in which every other name is that of an attempt or a branch.
func stepAt(steps []*Step, path []string) *Step {
	i := slices.IndexFunc(steps, func(s *Step) bool { return s.ID == path[0] })
	if i < 0 {
		return nil
	}
	step := steps[i]
	switch {
	case len(path) == 1:
		return step
	case len(path) == 2:
		return nil
	case step.Gate != nil:
		return stepAt(slices.Concat(step.Gate.Do, step.Gate.Check), path[2:])
	case step.FanOut != nil:
		return stepAt(step.FanOut.stepsOf(path[1]), path[2:])
	}
	return nil
}

func (f *FanOut) stepsOf(branch string) []*Step {
	for _, b := range f.Branches {
		if b.Name == branch {
			return b.Steps
		}
	}
	return f.Do
}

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
