package engine

import (
	"errors"
	"os"
	"slices"

	"github.com/belay-run/belay/internal/hostfs"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/internal/workflow"
)

// Workflow is a valid workflow, from LoadWorkflow or ParseWorkflow. docs/workflows.md describes the format.
type Workflow struct{ parsed *workflow.Workflow }

// LoadWorkflow reads and parses a workflow's file.
func LoadWorkflow(file string) (*Workflow, error) { return sealed(workflow.Load(file)) }

// ParseWorkflow parses and validates a workflow, whose paths are relative to file. It reads nothing.
// The error matches container.ErrInvalid, and has a line for each fault.
func ParseWorkflow(file string, data []byte) (*Workflow, error) {
	return sealed(workflow.Parse(file, data))
}

// Workflow returns the run's own copy of its workflow.
func (r *Run) Workflow() (*Workflow, error) { return sealed(r.parse()) }

func (r *Run) parse() (*workflow.Workflow, error) {
	return workflow.Parse(r.start.File, []byte(r.start.Workflow))
}

func sealed(wf *workflow.Workflow, err error) (*Workflow, error) {
	if err != nil {
		return nil, err
	}
	return &Workflow{wf}, nil
}

// HasLab reports whether a sandbox is a Compose project. It is false for nil.
func (w *Workflow) HasLab() bool {
	return w != nil && slices.ContainsFunc(w.parsed.Sandboxes, func(s *workflow.Sandbox) bool { return s.Spec.Compose != nil })
}

// Secrets returns the names of the secrets that a run needs.
func (w *Workflow) Secrets() (names []string) {
	for _, secret := range w.parsed.Secrets {
		names = append(names, secret.Name)
	}
	return names
}

// Source returns the script or the prompt, as written, of the step of a run that has this ID. Other steps have none.
func (w *Workflow) Source(stepID string) string {
	step := w.parsed.StepAt(stepID)
	switch {
	case step == nil:
		return ""
	case step.Agent != nil:
		return step.Agent.Prompt.Source
	}
	return step.Run
}

// Check makes sure that the files that the workflow names exist, as far as that can be known without its inputs.
func (w *Workflow) Check() error { return errors.Join(checkFiles(w.parsed), checkImageFiles(w.parsed)) }

// checkFiles makes sure that the files a workflow copies, and its Compose files, exist,
// as far as that can be known without its inputs.
func checkFiles(wf *workflow.Workflow) error {
	errs := []error{checkSetupFiles(wf), checkRepos(wf)}
	for _, sandbox := range wf.Sandboxes {
		if lab := sandbox.Spec.Compose; lab != nil {
			for _, file := range hostPaths(wf.File, slices.Concat(lab.Files, lab.EnvFiles)) {
				if _, err := os.Stat(file); err != nil {
					errs = append(errs, sandbox.Pos.Errorf("cannot read %s: %v; the path is relative to the workflow's file", file, errors.Unwrap(err)))
				}
			}
		}
	}
	for _, c := range wf.Copies() {
		if _, fixed := c.From.Constant(); fixed {
			_, _, err := copySource(wf, c, nil)
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// checkImageFiles is not part of a run's own check: a run that lacks an image starts, and can be resumed.
func checkImageFiles(wf *workflow.Workflow) error {
	var errs []error
	for _, sandbox := range wf.Sandboxes {
		if sandbox.Image == nil {
			continue
		}
		if image, fixed := sandbox.Image.Constant(); fixed && imageref.IsPath(image) {
			image = hostfs.Beside(wf.File, image)
			if _, err := os.Stat(image); err != nil {
				errs = append(errs, sandbox.Image.Pos.Errorf("cannot read the image %s: %v; the path is relative to the workflow's file", image, errors.Unwrap(err)))
			}
		}
	}
	return errors.Join(errs...)
}
