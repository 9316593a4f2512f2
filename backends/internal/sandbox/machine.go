package sandbox

import (
	"context"
	"io"
	"net"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/guest"
	"github.com/belay-run/belay/internal/procs"
	"github.com/belay-run/belay/state/snapshot"
)

// Resolver finds an image. It goes to a registry only if pull is set.
type Resolver func(ctx context.Context, ref string, pull bool, progress func(done, total int64)) (*Image, error)

// Image is an image that is present.
type Image struct {
	// Ref is its pinned reference.
	Ref    string
	Config v1.Config
	// Boot makes a machine in which nothing of the image runs yet.
	Boot func(ctx context.Context, plan Plan) (Machine, error)
}

// Plan describes a machine to boot.
type Plan struct {
	// ID is unique, and safe in a file or container name.
	ID       string
	Name     string
	Settings snapshot.Settings
	// Layers go on top of the image.
	Layers []snapshot.Layer
	// TrustsProxy is set if a certificate is to be added to the system's bundle, which should then be writable.
	TrustsProxy bool
}

// Machine is one live sandbox, as a backend drives it. Paths are absolute.
type Machine interface {
	// Start returns once the command is running, or has run.
	Start(ctx context.Context, cmd Command) (Process, error)
	// Processes lists the live ones that commands or the entrypoint started.
	Processes(ctx context.Context) ([]procs.Process, error)

	// HasFile reports whether any of paths leads to a regular file.
	HasFile(ctx context.Context, paths []string) (bool, error)
	// CopyIn writes entries below "/", with the rules of container.Backend.CopyTo.
	CopyIn(ctx context.Context, owner fstree.Owner, entries fstree.Stream) error
	// Give makes a directory a user's own, if the gift allows it.
	Give(ctx context.Context, gift fstree.Gift) error
	// CopyOut sends what path leads to, as the entry "." and those below it.
	CopyOut(ctx context.Context, path string, sink fstree.Sink) error

	// Listen passes the connections made to ports of the machine's loopback
	// interface to handle, until ctx ends. wait returns when all that is over.
	Listen(ctx context.Context, ports []int, handle func(port int, conn net.Conn)) (wait func(), err error)

	// Freeze stops every process until thaw. Start and CopyIn are not called meanwhile.
	Freeze(ctx context.Context) (thaw func() error, err error)
	// Files lists what snapshots save. It is used only while nothing runs.
	Files() fstree.Source

	// Destroy removes the machine, and so ends every Process.Wait.
	Destroy(ctx context.Context) error
}

// Command is a container.Cmd with every default filled in.
type Command struct {
	Argv, Env      []string
	User, Dir      string
	Stdin          io.Reader
	Stdout, Stderr io.Writer
	Terminal       *container.Terminal
}

// Process is a started Command.
type Process interface {
	// Wait returns when the command has exited and its output has been written.
	Wait() (Exit, error)
	// Kill ends the command with all that it started. Wait then returns, even if Kill failed.
	Kill(ctx context.Context) error
	// Resize is called only for a command that has a terminal.
	Resize(container.TerminalSize)
}

// Exit is how a command ended.
type Exit struct {
	Code      int
	OOMKilled bool
}

// KillGrace is how long a cancelled command has between SIGTERM and SIGKILL.
const KillGrace = 2 * time.Second

// Hostname is the same in every sandbox, so that a restored one is not told from the original.
const Hostname = "sandbox"

// CPUPeriod is the span, in microseconds, over which a limit on CPUs is enforced.
const CPUPeriod = 100_000

// DefaultPids is the limit on processes and threads if none is set.
const DefaultPids = 4096

// Capabilities is what root has in every sandbox: enough to install packages
// and change users, and nothing that reaches devices, mounts or raw packets.
var Capabilities = []string{
	"CAP_CHOWN", "CAP_DAC_OVERRIDE", "CAP_FOWNER", "CAP_FSETID", "CAP_KILL", "CAP_NET_BIND_SERVICE",
	"CAP_SETFCAP", "CAP_SETGID", "CAP_SETPCAP", "CAP_SETUID", "CAP_SYS_CHROOT",
}

// Excludes returns what snapshots leave out: the user's patterns, and the
// files that belong to the runtime and not to the sandbox.
func Excludes(s *snapshot.Settings) fstree.Filter {
	return fstree.Filter{Unsaved: s.Exclude, Foreign: fstree.Excludes{
		"/proc", "/sys", "/dev", guest.Dir, "/.dockerenv", "/etc/hosts", "/etc/hostname", "/etc/resolv.conf", trustHook,
	}}
}
