package cli

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/workflow"
)

func (a *app) validateCommand() *cobra.Command {
	return a.jsonFlag(&cobra.Command{
		Use: "validate [FILE]", Short: "Check a workflow without running it", Args: takes(0, 1),
		Example: "  belay validate belay.yaml",
		RunE: func(_ *cobra.Command, args []string) error {
			wf, err := loadWorkflow(args)
			if err == nil {
				err = wf.Check()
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
