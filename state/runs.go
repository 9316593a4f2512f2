package state

import (
	"errors"
	"regexp"

	"github.com/belay-run/belay/internal/fault"
)

var (
	// ErrNoSuchRun marks a run that the store does not have.
	ErrNoSuchRun = errors.New("no such run")
	// ErrRunExists marks a run ID that is taken.
	ErrRunExists = errors.New("run exists")
	// ErrRunHeld marks a run whose journal another holder has open.
	ErrRunHeld = errors.New("run is held")
	// ErrBadRunID marks a string that cannot be a run's ID.
	ErrBadRunID = errors.New("bad run ID")
)

var runIDPattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)

// CheckRunID fails with ErrBadRunID unless id can name a run.
func CheckRunID(id string) error {
	if len(id) > 64 || !runIDPattern.MatchString(id) {
		return fault.Newf(ErrBadRunID, "%q cannot be a run ID: use up to 64 letters, digits, '.', '_' and '-', starting with a letter or digit", id)
	}
	return nil
}
