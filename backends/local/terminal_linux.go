package local

import (
	"fmt"
	"io"
	"os"

	"github.com/moby/sys/user"
	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/guest"
)

// openTerminal is openStdio for a command that gets one of the sandbox's own pseudo-terminals.
func (p *process) openTerminal(cmd *sandbox.Command, account *user.ExecUser) error {
	return p.machine.using(func() error {
		master, err := p.machine.root.OpenTerminal()
		if err != nil {
			return fmt.Errorf("open a terminal: %w", err)
		}
		p.feed = os.NewFile(uintptr(master), "terminal")
		if err := unix.IoctlSetPointerInt(master, unix.TIOCSPTLCK, 0); err != nil {
			return err
		}
		// Asking the master for its peer trusts no path in the sandbox.
		peer, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(master), unix.TIOCGPTPEER, unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC)
		if errno != 0 {
			return errno
		}
		p.stdin = os.NewFile(peer, "terminal")
		p.stdout = guest.CopyOutput(cmd.Stdout, p.feed, p.stdin)
		p.stderr = p.stdout
		p.Resize(cmd.Terminal.Size)
		return p.stdin.Chown(account.Uid, account.Gid)
	})
}

func (p *process) Resize(size container.TerminalSize) {
	_ = host.Resize(p.feed, size) // it fails once the command has exited
}

// feedInput copies the command's input to it. A terminal stays open at its end, being the output too.
func (p *process) feedInput(cmd *sandbox.Command) {
	end := func() {
		if cmd.Terminal == nil {
			_ = p.feed.Close()
		}
	}
	if cmd.Stdin == nil {
		end()
		return
	}
	go func() {
		_, _ = io.Copy(p.feed, cmd.Stdin) // the command need not read it all
		end()
	}()
}
