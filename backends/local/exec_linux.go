package local

import (
	"context"
	"io"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/moby/sys/user"
	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/cut"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/guest"
	"github.com/belay-run/belay/internal/procs"
)

type process struct {
	machine        *machine
	tag            procs.Tag
	stdout, stderr *guest.Output
	// stdin is the command's end of its input, and feed is the other.
	stdin, feed *os.File
	oomKills    uint64
	wait        func() (int, error)
}

func (m *machine) Start(ctx context.Context, cmd sandbox.Command) (sandbox.Process, error) {
	account, err := sandbox.LookupUser(ctx, m, cmd.User)
	if err != nil {
		return nil, err
	}
	host.IDs().Fit(account, cmd.User, m.warn)
	cmd.Env = host.WithHome(cmd.Env, account.Home)
	p := &process{machine: m, tag: procs.NewTag(), oomKills: m.oomKills()}
	if err = p.openStdio(&cmd, account); err == nil {
		err = m.using(func() error { return p.start(&cmd, account) })
	}
	if err != nil {
		p.closeStdio()
		return nil, err
	}
	_, _, _ = p.stdin.Close(), p.stdout.Child.Close(), p.stderr.Child.Close()
	p.feedInput(&cmd)
	return p, nil
}

// openStdio makes the pipes. They belong to the user, who can then open /dev/stdout.
func (p *process) openStdio(cmd *sandbox.Command, account *user.ExecUser) (err error) {
	if cmd.Terminal != nil {
		return p.openTerminal(cmd, account)
	}
	if p.stdin, p.feed, err = os.Pipe(); err != nil {
		return err
	}
	if p.stdout, err = guest.NewOutput(cmd.Stdout); err != nil {
		return err
	}
	if p.stderr, err = guest.NewOutput(cmd.Stderr); err != nil {
		return err
	}
	for _, f := range []*os.File{p.stdin, p.stdout.Child, p.stderr.Child} {
		if err := f.Chown(account.Uid, account.Gid); err != nil {
			return err
		}
	}
	return nil
}

// closeStdio waits for the command's output, and leaves a reader on what background processes hold.
func (p *process) closeStdio() {
	defer p.feed.Close()
	defer p.stdin.Close()
	outputs := slices.DeleteFunc([]*guest.Output{p.stdout, p.stderr}, func(o *guest.Output) bool { return o == nil })
	for _, pipe := range guest.Drain(slices.Compact(outputs)...) {
		err := p.machine.using(func() error {
			p.machine.drains.Go(func() {
				_, _ = io.Copy(io.Discard, pipe)
				_ = pipe.Close()
			})
			return nil
		})
		if err != nil {
			_ = pipe.Close()
		}
	}
}

func (p *process) start(cmd *sandbox.Command, account *user.ExecUser) error {
	m := p.machine
	dir, err := m.root.Sub(cmd.Dir)
	if err != nil {
		return fault.Newf(container.ErrInvalid, "cannot enter the working directory: %w", err)
	}
	_ = dir.Close()

	if m.served {
		req := guest.Request{Argv: cmd.Argv, Env: cmd.Env, Dir: cmd.Dir, UID: uint32(account.Uid), GID: uint32(account.Gid), Tag: p.tag}
		for _, gid := range account.Sgids {
			req.Groups = append(req.Groups, uint32(gid))
		}
		p.wait, err = m.init.Start(&req, p.stdin, p.stdout.Child, p.stderr.Child)
	} else {
		p.wait, err = p.startUnserved(cmd, account)
	}
	if errno, ok := err.(unix.Errno); ok { //nolint:errorlint // only a bare errno is the program's own failure
		status := guest.SpawnFailed(p.stderr.Child, cut.Head(cmd.Argv[0], 1024), errno)
		p.wait, err = func() (int, error) { return status, nil }, nil
	}
	if err != nil {
		return unavailable("start a command: %w", err)
	}
	return nil
}

// startUnserved has libcontainer start the command, which means running this whole program again.
func (p *process) startUnserved(cmd *sandbox.Command, account *user.ExecUser) (wait func() (int, error), err error) {
	program, found := p.machine.lookPath(cmd)
	if !found {
		return nil, unix.ENOENT
	}
	child := &libcontainer.Process{
		Args: append([]string{program}, cmd.Argv[1:]...), Env: cmd.Env, Cwd: cmd.Dir,
		UID: account.Uid, GID: account.Gid, AdditionalGroups: account.Sgids,
		Stdin: p.stdin, Stdout: p.stdout.Child, Stderr: p.stderr.Child,
		Rlimits: append([]configs.Rlimit{{Type: unix.RLIMIT_LOCKS, Soft: uint64(p.tag), Hard: unix.RLIM_INFINITY}}, p.machine.rlimits...),
	}
	err = p.machine.renames.Start(func() error { return p.machine.container.Start(child) })
	if err != nil {
		return nil, err
	}
	return func() (int, error) { return host.Wait(child) }, nil
}

func (m *machine) lookPath(cmd *sandbox.Command) (program string, found bool) {
	name := cmd.Argv[0]
	if path.IsAbs(name) {
		return name, m.root.IsFile(name)
	}
	if strings.Contains(name, "/") {
		return name, m.root.IsFile(cmd.Dir + "/" + name)
	}
	for _, program := range guest.Candidates(name, cmd.Env) {
		if m.root.IsFile(program) {
			return program, true
		}
	}
	return "", false
}

func (m *machine) oomKills() (n uint64) {
	if m.limitsMemory {
		n, _ = m.container.Cgroups.OOMKillCount() // the count is a diagnosis, and a command's result stands without it
	}
	return n
}

func (p *process) Wait() (sandbox.Exit, error) {
	status, err := p.wait()
	p.closeStdio()
	oom := (status != 0 || err != nil) && p.machine.oomKills() > p.oomKills
	switch {
	case err != nil && oom:
		return sandbox.Exit{}, unavailable("the whole sandbox was killed at its memory limit: %w", err)
	case err != nil:
		return sandbox.Exit{}, unavailable("%w", err)
	case diskIsFull(p.machine.dir):
		// Whatever the command made of that, it is no verdict on the command.
		return sandbox.Exit{}, unavailable("the command may have failed to write its files: %w", unix.ENOSPC)
	}
	return sandbox.Exit{Code: status, OOMKilled: oom}, nil
}

func diskIsFull(dir string) bool {
	var st unix.Statfs_t
	if unix.Statfs(dir, &st) != nil || st.Blocks == 0 {
		return false
	}
	free := st.Bavail
	if host.IDs().Whole() {
		free = st.Bfree // root may use the reserve
	}
	// File systems refuse writes a little before they are full.
	return free*uint64(st.Bsize) < 256<<10 || st.Files > 0 && st.Ffree == 0
}

func (p *process) Kill(context.Context) error {
	m := p.machine
	err := m.using(func() error { return m.processes().Kill(p.tag, sandbox.KillGrace) })
	if err != nil {
		// Nothing may outlive a cancelled command, so the sandbox goes with it.
		_ = m.container.Signal(os.Kill)
	}
	return err
}
