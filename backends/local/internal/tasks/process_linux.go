package tasks

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/moby/sys/capability"
	"github.com/opencontainers/runc/libcontainer"
	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/guest"
	"github.com/belay-run/belay/internal/lifecycle"
	"github.com/belay-run/belay/internal/rootfs"
)

// process is a container's main one, or an exec.
type process struct {
	child *libcontainer.Process
	pid   int
	// input is nil if it has none. With a terminal, it is the master.
	input    *os.File
	terminal bool
	outputs  []*guest.Output
}

// launchOf works out what belay-init is to become, in a container that has the given files.
func launchOf(ctx context.Context, files *rootfs.Root, p *lifecycle.Process, security *lifecycle.Security) (*guest.Launch, error) {
	account, err := sandbox.LookupUser(ctx, fileReader{files}, p.User)
	if err != nil {
		return nil, err
	}
	for _, name := range p.Groups {
		group, err := sandbox.LookupUser(ctx, fileReader{files}, "0:"+name)
		if err != nil {
			return nil, err
		}
		account.Sgids = append(account.Sgids, group.Gid)
	}
	host.IDs().Fit(account, p.User, func(string) {}) // Create has warned
	l := &guest.Launch{
		Request:         guest.Request{Argv: p.Argv, Env: host.WithHome(p.Env, account.Home), Dir: p.Workdir, UID: uint32(account.Uid), GID: uint32(account.Gid), Groups: []uint32{uint32(account.Gid)}},
		NoNewPrivileges: security.NoNewPrivileges,
	}
	for _, gid := range account.Sgids {
		l.Groups = append(l.Groups, uint32(gid))
	}
	for _, c := range capability.ListKnown() {
		if slices.Contains(security.Capabilities, capabilityName(c)) {
			l.Capabilities |= 1 << c
		}
	}
	if !security.NoSeccomp {
		filter, err := host.SeccompFilter(security.Capabilities)
		if err != nil {
			return nil, err
		}
		l.Filter, _ = binary.Append(nil, binary.NativeEndian, filter) // of fixed size
	}
	return l, nil
}

// start returns once the program is running. emit gets its output, perhaps from two goroutines.
func start(c host.Container, spec *lifecycle.Process, launch *guest.Launch, emit func(container.Stream, []byte)) (_ *process, err error) {
	socket, await, err := guest.NewLaunch(launch)
	if err != nil {
		return nil, err
	}
	p := &process{terminal: spec.Terminal, child: &libcontainer.Process{
		Init: launch.Main, Args: []string{guest.LaunchPath, "launch"}, Cwd: "/", Env: []string{"HOME=/", "GOMAXPROCS=1"}, ExtraFiles: []*os.File{socket},
	}}
	writer := func(stream container.Stream) io.Writer {
		return ctxio.WriterFunc(func(data []byte) (int, error) { emit(stream, data); return len(data), nil })
	}
	if spec.Terminal {
		err = p.runOnTerminal(c, spec.Size, writer(container.Stdout))
	} else {
		err = p.runOnPipes(c, spec.Stdin, writer(container.Stdout), writer(container.Stderr))
	}
	_ = socket.Close()
	failure := await()
	if err == nil {
		p.pid, err = p.child.Pid()
	}
	if refused, ok := errors.AsType[*guest.LaunchError](failure); ok && err == nil {
		err = fault.Newf(map[bool]error{true: lifecycle.ErrNoProgram, false: lifecycle.ErrNotRunnable}[refused.Missing], "%w", refused)
	}
	if err == nil {
		err = failure
	}
	if err != nil {
		_ = p.child.Signal(os.Kill)
		_, _ = p.wait()
		p.drain()
		return nil, err
	}
	return p, nil
}

func (p *process) runOnPipes(c host.Container, stdin bool, stdout, stderr io.Writer) error {
	for _, w := range []io.Writer{stdout, stderr} {
		output, err := guest.NewOutput(w)
		if err != nil {
			return err
		}
		defer output.Child.Close()
		p.outputs = append(p.outputs, output)
	}
	if p.child.Stdout, p.child.Stderr = p.outputs[0].Child, p.outputs[1].Child; stdin {
		theirs, ours, err := os.Pipe()
		if err != nil {
			return err
		}
		defer theirs.Close()
		p.child.Stdin, p.input = theirs, ours
	}
	return c.Run(p.child)
}

func (p *process) runOnTerminal(c host.Container, size container.TerminalSize, output io.Writer) error {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("socketpair", err)
	}
	defer unix.Close(fds[0])
	p.child.ConsoleSocket, p.child.ConsoleHeight, p.child.ConsoleWidth = os.NewFile(uintptr(fds[1]), "console"), size.Rows, size.Columns
	if err := errors.Join(c.Run(p.child), p.child.ConsoleSocket.Close()); err != nil {
		return err
	}
	master, err := guest.ReceiveFDs(fds[0])
	if len(master) != 1 {
		if err == nil {
			err = io.EOF
		}
		return fmt.Errorf("receive the terminal: %w", err)
	}
	_ = unix.SetNonblock(master[0], true) // cannot fail on an open terminal
	p.input = os.NewFile(uintptr(master[0]), "terminal")
	p.outputs = []*guest.Output{guest.CopyOutput(output, p.input, nil)}
	return nil
}

func (p *process) wait() (code int, err error) { return host.Wait(p.child) }

// drain waits for the output of a process that has ended. What those that it left behind write is dropped.
func (p *process) drain() {
	for _, pipe := range guest.Drain(p.outputs...) {
		go func() {
			_, _ = io.Copy(io.Discard, pipe)
			_ = pipe.Close()
		}()
	}
	if !p.terminal {
		_ = p.input.Close()
	}
}

// feed copies r to the process. A terminal stays open at its end, being the output too.
func (p *process) feed(r io.Reader, thenClose bool) {
	if p.input == nil {
		return
	}
	_, _ = io.Copy(p.input, r) // the process need not read it all
	if thenClose && !p.terminal {
		_ = p.input.Close()
	}
}

func (p *process) resize(size container.TerminalSize) error {
	if !p.terminal {
		return nil
	}
	return host.Resize(p.input, size)
}
