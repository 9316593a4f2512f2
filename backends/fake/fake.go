// Package fake is a container.Backend that lives in memory, for testing code
// that drives a backend.
//
// It runs no programs: each command goes to a [Script], which can write output,
// change the sandbox's files and choose an exit status. Any image name is
// accepted, and every image is empty. Snapshots are real, and go through the
// blob store in the format that all backends share.
//
// [NewRuntime] is its counterpart for the Docker API.
package fake

import (
	"context"
	"slices"
	"strings"
	"sync"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/state"
)

// Op is something that a Backend does, for FailNext.
type Op string

// The operations that can be made to fail.
const (
	// OpStart is Create and Restore.
	OpStart Op = "start"
	OpExec  Op = "exec"
	// OpCopyIn is CopyTo and CopyIn.
	OpCopyIn Op = "copy in"
	// OpCopyOut is CaptureFiles and CopyOut.
	OpCopyOut  Op = "copy out"
	OpSnapshot Op = "snapshot"
	OpDestroy  Op = "destroy"
)

// Backend implements container.Backend, container.Archiver, container.ImagePreparer
// and container.Surveyor. Close destroys the sandboxes that are left.
type Backend struct {
	*core
	blobs    state.Blobs
	maxBytes int64

	mu       sync.Mutex
	scripts  map[string]Script
	fallback Script
	faults   map[Op][]error
	commands []string
}

type core = sandbox.Backend

var (
	_ container.Backend       = (*Backend)(nil)
	_ container.Archiver      = (*Backend)(nil)
	_ container.ImagePreparer = (*Backend)(nil)
	_ container.Surveyor      = (*Backend)(nil)
)

// Option configures New.
type Option func(*Backend)

// WithSnapshotMaxBlobBytes caps the compressed bytes that one Snapshot may add.
// The default is 256 MiB, and New rejects n <= 0.
func WithSnapshotMaxBlobBytes(n int64) Option { return func(b *Backend) { b.maxBytes = n } }

// New returns a backend with no scripts, whose snapshots go to blobs.
func New(runID string, blobs state.Blobs, opts ...Option) (*Backend, error) {
	b := &Backend{blobs: blobs, maxBytes: sandbox.DefaultMaxBytes, scripts: map[string]Script{}, faults: map[Op][]error{}}
	for _, opt := range opts {
		opt(b)
	}
	if err := sandbox.CheckArgs(runID, blobs, b.maxBytes); err != nil {
		return nil, err
	}
	b.core = sandbox.NewBackend(b.resolve, blobs, b.maxBytes, container.Egress{})
	return b, nil
}

// Capabilities implements container.Backend.
func (*Backend) Capabilities() container.Caps {
	return container.Caps{Snapshot: container.SnapshotFSCoW, Xattrs: true, SubsecondTimes: true}
}

// On sets the script for a command: one whose Run, or whose Argv joined by
// spaces, is exactly command, or else one whose program is.
func (b *Backend) On(command string, script Script) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.scripts[command] = script
}

// OnOther sets the script for the commands that On has none for. Without one,
// they exit with 127.
func (b *Backend) OnOther(script Script) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.fallback = script
}

// FailNext makes the next op fail with an error that wraps err. Calls queue up,
// and a nil err lets one op pass.
func (b *Backend) FailNext(op Op, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.faults[op] = append(b.faults[op], err)
}

// Commands returns the commands started so far, in order, written as for On.
func (b *Backend) Commands() []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.commands)
}

func (b *Backend) fault(op Op) (err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if queue := b.faults[op]; len(queue) > 0 {
		err, b.faults[op] = queue[0], queue[1:]
	}
	return err
}

// script records a command and finds its script, which may be nil.
func (b *Backend) script(argv []string) (command string, _ Script) {
	command, program := strings.Join(argv, " "), argv[0]
	if run, ok := sandbox.ScriptOf(argv); ok {
		command, program = run, run
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.commands = append(b.commands, command)
	for _, script := range []Script{b.scripts[command], b.scripts[program]} {
		if script != nil {
			return command, script
		}
	}
	return command, b.fallback
}

func (b *Backend) resolve(_ context.Context, ref string, _ bool, _ func(done, total int64)) (*sandbox.Image, error) {
	return &sandbox.Image{Ref: ref, Boot: b.boot}, nil
}
