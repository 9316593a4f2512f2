// Package lifecycle is what the Docker API needs of whatever runs its containers.
//
// A runtime knows a container by its ID and from what each call tells it. It keeps
// the container's own files, its output, and how its last run went. Names,
// policies and addresses are the caller's to keep.
package lifecycle

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"syscall"
	"time"

	"github.com/belay-run/belay/container"
)

// The errors that callers tell apart, beside fs.ErrNotExist and container.ErrInvalid.
var (
	ErrNotRunning  = errors.New("the container is not running")
	ErrNoProgram   = errors.New("no such program")
	ErrNotRunnable = errors.New("the program cannot be run")
	ErrReadOnly    = errors.New("read-only")
)

// Runtime runs containers. All methods are safe for concurrent use.
type Runtime interface {
	Tasks
	Streams
	Files

	// Connect replaces the networks of a running container.
	Connect(ctx context.Context, id string, endpoints []Endpoint) error
	// RemoveNetwork releases a network that no running container is on.
	RemoveNetwork(ctx context.Context, id string) error
	// Close lets go of the runtime. Whether containers run on is for its constructor to say.
	io.Closer
}

// Tasks takes containers through their states.
type Tasks interface {
	// Create fills a new container's empty volumes, and warns of each part of spec that will have no effect.
	Create(ctx context.Context, spec *Spec) (warnings []string, err error)
	// Start returns once the program is running, or has run.
	Start(ctx context.Context, spec *Spec) (Status, error)
	Status(ctx context.Context, id string) (Status, error)
	// Wait is Status once the container is not running.
	Wait(ctx context.Context, id string) (Status, error)
	Signal(ctx context.Context, id string, signal syscall.Signal) error
	Pause(ctx context.Context, id string, paused bool) error
	Usage(ctx context.Context, id string) (Usage, error)
	// Remove deletes all that is kept of a container that is not running.
	Remove(ctx context.Context, id string) error
}

// Streams connects callers to processes.
type Streams interface {
	// Input passes r on to the main process, until either ends.
	Input(ctx context.Context, id string, r io.Reader) error
	// Output passes on what the main process has written, over all its runs. fn must not keep the data.
	Output(ctx context.Context, id string, opts OutputOptions, fn func(Chunk) error) error
	// Exec runs another process, which goes on even if the caller does not.
	Exec(ctx context.Context, id, execID string, process *Process, stdio Stdio) (Exit, error)
	// Resize sizes the terminal of an exec or, with no execID, of the main process.
	Resize(ctx context.Context, id, execID string, size container.TerminalSize) error
}

// Files reaches a container's files, running or not, with its volumes and binds in place.
type Files interface {
	// Stat does not follow a link at path itself.
	Stat(ctx context.Context, root *Rootfs, path string) (FileInfo, error)
	// CopyOut writes what is at path, as Stat finds it, to a tar archive under the given name.
	CopyOut(ctx context.Context, root *Rootfs, path, name string, archive io.Writer) error
	// CopyIn unpacks a tar archive into the directory at path.
	CopyIn(ctx context.Context, root *Rootfs, path string, opts CopyOptions, archive io.Reader) error
	// Changes lists how the container's own files differ from its image.
	Changes(ctx context.Context, root *Rootfs) ([]Change, error)
	// Layer writes those changes as an image's layer, uncompressed.
	Layer(ctx context.Context, root *Rootfs, layer io.Writer) error
}

// Status is how a container's current or last run stands. It is a stored format.
type Status struct {
	Running bool `json:"running,omitempty"`
	Paused  bool `json:"paused,omitempty"`
	Pid     int  `json:"pid,omitempty"`
	// Started is zero for a container that has never run.
	Started  time.Time `json:"started,omitzero"`
	Finished time.Time `json:"finished,omitzero"`
	Exit
	// Lost is set if it ended unseen, so that Exit and Finished are not known.
	Lost bool `json:"lost,omitempty"`
	// Ports has what is published while it runs.
	Ports []Port `json:"-"`
	// OutputEnd is where the next of its output will start.
	OutputEnd int64 `json:"-"`
}

// Exit is how a process ended.
type Exit struct {
	Code      int  `json:"code,omitempty"`
	OOMKilled bool `json:"oom_killed,omitempty"`
}

// OutputOptions chooses what Output passes on.
type OutputOptions struct {
	// From is zero, or a Status.OutputEnd.
	From int64
	// Follow waits for more until the container is not running.
	Follow bool
	// Lossless holds the container up, rather than drop old output that has not been passed on.
	Lossless bool
}

// Chunk is a piece of output.
type Chunk struct {
	Stream container.Stream
	Time   time.Time
	Data   []byte
}

// Stdio is an exec's streams.
type Stdio struct {
	// Stdin may be nil. A Read that is blocked when the process ends is left to finish by itself.
	Stdin io.Reader
	// Output must not keep the data. Calls do not overlap.
	Output func(Chunk)
	// Started is called once the program is running.
	Started func(pid int)
}

// Usage is what a running container has and does.
type Usage struct {
	Processes                []ProcessInfo
	CPU, MachineCPU          time.Duration
	Memory, MemoryLimit      uint64
	ReceivedBytes, SentBytes map[string]uint64
}

// ProcessInfo describes a process as the host sees it.
type ProcessInfo struct {
	UID, Pid, Parent, Threads int
	Started                   time.Time
	CPU                       time.Duration
	Command                   string
}

// FileInfo describes a file.
type FileInfo struct {
	Size    int64
	Mode    fs.FileMode
	ModTime time.Time
	// Target is where a symbolic link leads in the end, as an absolute path.
	Target string
}

// CopyOptions adjusts CopyIn.
type CopyOptions struct {
	// Owner, if set, is the user that gets the files, in place of the archive's owners.
	Owner string
	// KeepTypes refuses to replace a directory with something else, or the reverse.
	KeepTypes bool
}

// Change is a path that was added, deleted, or else modified.
type Change struct {
	Path           string
	Added, Deleted bool
}
