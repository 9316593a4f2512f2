package host

import (
	"errors"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"

	"github.com/opencontainers/cgroups"
	_ "github.com/opencontainers/cgroups/devices" // lets cgroup managers apply device rules
	"github.com/opencontainers/cgroups/manager"
	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/opencontainers/runc/libcontainer/specconv"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/guest"
)

// StateDir is libcontainer's own, in a container's directory.
const StateDir = "state"

// Container is libcontainer's, with its cgroups at hand.
type Container struct {
	*libcontainer.Container
	Cgroups cgroups.Manager
}

// NewContainer makes a container in which nothing runs yet. Its state goes in dir.
func NewContainer(dir, id string, spec *specs.Spec, rlimits []configs.Rlimit) (c Container, err error) {
	config, err := specconv.CreateLibcontainerConfig(&specconv.CreateOpts{Spec: spec, CgroupName: cgroupName(id), RootlessCgroups: !IDs().Whole()})
	if err != nil {
		return c, err
	}
	config.Rlimits = rlimits
	if c.Cgroups, err = manager.New(config.Cgroups); err != nil {
		return c, err
	}
	if err := noteCgroups(dir, c.Cgroups); err != nil {
		return c, err
	}
	c.Container, err = libcontainer.Create(dir, StateDir, config)
	return c, err
}

// Freeze stops the container's processes through its cgroup. It returns thaw even with an error.
func (c Container) Freeze() (thaw func() error, err error) { return freeze(c.Cgroups) }

// WithHome returns env, or if that has no HOME, a copy in which it is home.
func WithHome(env []string, home string) []string {
	if slices.ContainsFunc(env, func(kv string) bool { return strings.HasPrefix(kv, "HOME=") }) {
		return env
	}
	return append(slices.Clone(env), "HOME="+home)
}

// Wait waits for a process, and returns its status as a shell would. A non-zero exit is not an error.
func Wait(p *libcontainer.Process) (status int, err error) {
	state, err := p.Wait()
	if _, exited := errors.AsType[*exec.ExitError](err); err != nil && !exited {
		return 0, err
	}
	return guest.ExitStatus(state.Sys().(syscall.WaitStatus)), nil
}

// Resize sets the size of a terminal.
func Resize(master *os.File, size container.TerminalSize) error {
	return control(master, func(fd int) error {
		return unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Row: size.Rows, Col: size.Columns})
	})
}

// control calls fn with a file's descriptor, which stays open meanwhile.
func control(f *os.File, fn func(fd int) error) error {
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	var failed error
	err = raw.Control(func(fd uintptr) { failed = fn(int(fd)) })
	return errors.Join(err, failed)
}

// Prepare is to be called before the first thread gets a mount namespace of its own.
func Prepare() {
	// Package cgroups keeps the first handle that it opens on its file system. One
	// opened in such a namespace would be of no use once that is gone.
	_, _ = cgroups.ReadFile("/sys/fs/cgroup", "cgroup.procs")
}

// ForkBombGuard returns what stands in for a pids cgroup where there is none. All
// that this process starts counts toward it together.
func ForkBombGuard(pids int64) []configs.Rlimit {
	var own unix.Rlimit
	if OwnControllers().Pids || unix.Getrlimit(unix.RLIMIT_NPROC, &own) != nil {
		return nil
	}
	most := min(own.Max, uint64(pids))
	return []configs.Rlimit{{Type: unix.RLIMIT_NPROC, Soft: most, Hard: most}}
}
