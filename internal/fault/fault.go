// Package fault builds errors that match a sentinel without repeating its text.
package fault

import "fmt"

// Newf is fmt.Errorf for an error that also matches kind under errors.Is.
func Newf(kind error, format string, args ...any) error {
	return &marked{fmt.Errorf(format, args...), kind}
}

type marked struct {
	error
	kind error
}

func (e *marked) Unwrap() []error { return []error{e.error, e.kind} }
