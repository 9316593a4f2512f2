package cli

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/engine/workflow"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/hostfs"
	"github.com/belay-run/belay/internal/imageref"
)

func (a *app) validateCommand() *cobra.Command {
	return a.jsonFlag(&cobra.Command{
		Use: "validate [FILE]", Short: "Check a workflow without running it", Args: takes(0, 1),
		Example: "  belay validate belay.yaml",
		RunE: func(_ *cobra.Command, args []string) error {
			wf, err := loadWorkflow(args)
			if err == nil {
				err = errors.Join(engine.Check(wf), checkImageFiles(wf))
			}
			if err != nil && !a.json {
				return err
			}
			result := validation{Valid: err == nil, Errors: problemsOf(workflowFile(args), err)}
			reported := a.report(result, func(w io.Writer) { fmt.Fprintf(w, "%s is valid\n", workflowFile(args)) })
			if err != nil && reported == nil {
				return fault.Newf(errReported, "%w", err)
			}
			return reported
		},
	})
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

type validation struct {
	Valid  bool      `json:"valid"`
	Errors []problem `json:"errors"`
}

type problem struct {
	File    string `json:"file"`
	Line    int    `json:"line,omitempty"`
	Column  int    `json:"column,omitempty"`
	Message string `json:"message"`
}

func problemsOf(file string, err error) []problem {
	problems := []problem{}
	located, ok := errors.AsType[*workflow.Error](err)
	switch joined, isJoined := err.(interface{ Unwrap() []error }); {
	case ok && isJoined:
		for _, err := range joined.Unwrap() {
			problems = append(problems, problemsOf(file, err)...)
		}
	case ok:
		problems = append(problems, problem{located.File, located.Line, located.Column, located.Message})
	case err != nil:
		problems = append(problems, problem{File: file, Message: err.Error()})
	}
	return problems
}
