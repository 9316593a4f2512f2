package workflow

import (
	"fmt"

	"github.com/belay-run/belay/container"
)

// Pos is a place in a file. Lines and columns count from 1.
type Pos struct {
	File         string
	Line, Column int
}

// Errorf returns an *Error at p.
func (p Pos) Errorf(format string, args ...any) error {
	return &Error{p, fmt.Sprintf(format, args...)}
}

// Error is a fault in a workflow. Parse joins all that it finds with errors.Join.
type Error struct {
	Pos
	Message string
}

func (e *Error) Error() string {
	return fmt.Sprintf("%s:%d:%d: %s", e.File, e.Line, e.Column, e.Message)
}

// Is makes every Error a container.ErrInvalid.
func (*Error) Is(target error) bool { return target == container.ErrInvalid }
