package container

import (
	"errors"
	"fmt"
	"strings"

	"github.com/docker/go-units"
)

// Errors are classed, for errors.Is, by what the caller should do next. For an
// error in neither class, give up.
var (
	// ErrInvalid means that the call will keep failing until its input is fixed.
	ErrInvalid = errors.New("invalid input")
	// ErrUnavailable means that a daemon, registry or sandbox could not be
	// reached, and that a later try may work.
	ErrUnavailable = errors.New("unavailable")
)

// Particular errors. Each also matches its class.
var (
	// ErrUnknownHandle is an ErrInvalid for a sandbox that was destroyed or never created.
	ErrUnknownHandle error = &classed{"no such sandbox", ErrInvalid}
	// ErrImageNotFound is an ErrInvalid for an image that is absent and was not, or could not be, pulled.
	ErrImageNotFound error = &classed{"image not found", ErrInvalid}
	// ErrNoShell is an ErrInvalid for Cmd.Run in an image without sh.
	ErrNoShell error = &classed{"no shell", ErrInvalid}
	// ErrNotReady is an ErrInvalid for a sandbox whose healthcheck never passed.
	ErrNotReady error = &classed{"sandbox not ready", ErrInvalid}
	// ErrSnapshotTooLarge is an ErrInvalid that every SnapshotTooLargeError matches.
	ErrSnapshotTooLarge error = &classed{"snapshot too large", ErrInvalid}
)

type classed struct {
	text  string
	class error
}

func (e *classed) Error() string { return e.text }
func (e *classed) Unwrap() error { return e.class }

// SnapshotTooLargeError reports a snapshot that went over its size cap.
type SnapshotTooLargeError struct {
	// Path is the file that was being read when the cap was passed.
	Path string
	// Size is the compressed bytes added by then, and Limit is the cap.
	Size, Limit int64
	// Largest lists the changed files and directories that hold the most, largest first.
	Largest []PathSize
}

// PathSize is the uncompressed size of the changes at or below a path.
type PathSize struct {
	Path string
	Size int64
}

func (e *SnapshotTooLargeError) Error() string {
	largest := make([]string, len(e.Largest))
	for i, p := range e.Largest {
		largest[i] = fmt.Sprintf("%q (%s)", p.Path, units.BytesSize(float64(p.Size)))
	}
	return fmt.Sprintf("the snapshot would add more than its cap of %s, compressed; the largest changes are %s; "+
		"raise the cap (snapshot.max_size) or leave paths out (snapshot.exclude)",
		units.BytesSize(float64(e.Limit)), strings.Join(largest, ", "))
}

// Is makes the error match ErrSnapshotTooLarge and its class.
func (e *SnapshotTooLargeError) Is(target error) bool {
	return errors.Is(ErrSnapshotTooLarge, target)
}
