package keeper

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"syscall"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/lifecycle"
)

// protocol changes whenever a keeper and a client would no longer understand each other.
const protocol = 1

// Config is what a keeper is started with.
type Config struct {
	// Dir is its own, and Store is the directory of the store that has its images.
	Dir, Store string
	InitPath   string
	// Ephemeral has it kill its containers, and remove Dir, once its client has gone.
	Ephemeral bool
}

// ContainersDir is in a keeper's directory. The keeper has taken it for as long as it lives.
const ContainersDir = "containers"

// socketIn names the socket in a directory, briefly: a socket's path may have only about 100 bytes.
func socketIn(dir *os.File) string {
	return "/proc/self/fd/" + strconv.Itoa(int(dir.Fd())) + "/keeper.sock"
}

// request has the name of a method of lifecycle.Runtime, and its arguments. With no name, it opens a session.
type request struct {
	Method     string
	ID, ExecID string
	Spec       *lifecycle.Spec
	Rootfs     *lifecycle.Rootfs
	Process    *lifecycle.Process
	Endpoints  []lifecycle.Endpoint
	Signal     syscall.Signal
	Paused     bool
	Size       container.TerminalSize
	Output     lifecycle.OutputOptions
	Path, Name string
	Copy       lifecycle.CopyOptions
}

type frame struct {
	Chunk   *lifecycle.Chunk
	Started int

	Last bool
	// Class is one more than an index of classes.
	Err   string
	Class int

	Protocol int
	Warnings []string
	Status   lifecycle.Status
	Exit     lifecycle.Exit
	Usage    lifecycle.Usage
	Info     lifecycle.FileInfo
	Changes  []lifecycle.Change
}

// classes may only grow, since a keeper can outlive the release that started it.
var classes = []error{
	lifecycle.ErrNotRunning, lifecycle.ErrNoProgram, lifecycle.ErrNotRunnable, lifecycle.ErrReadOnly, container.ErrInvalid, fs.ErrNotExist, container.ErrUnavailable,
}

func (f *frame) setErr(err error) {
	if f.Last = true; err != nil {
		f.Err, f.Class = err.Error(), 1+slices.IndexFunc(classes, func(class error) bool { return errors.Is(err, class) })
	}
}

func (f *frame) err() error {
	switch {
	case f.Err == "":
		return nil
	case f.Class == 0 || f.Class > len(classes):
		return errors.New(f.Err)
	}
	return fault.Newf(classes[f.Class-1], "%s", f.Err)
}
