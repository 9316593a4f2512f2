package dockerbox

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"sync"
	"syscall"
	"time"

	dockercontainer "github.com/docker/docker/api/types/container"
	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/guest"
)

// Listen implements sandbox.Machine. The listener is a command in the container,
// which needs no network to reach the host, and is started again if it is killed.
func (m *Machine) Listen(ctx context.Context, ports []int, handle func(port int, conn net.Conn)) (wait func(), err error) {
	if !m.HasInit {
		return nil, fault.Newf(container.ErrUnavailable, "an allowlist or a bound secret needs belay-init on Docker; %s", guest.HowToInstall)
	}
	argv := []string{guest.Path, "tunnel"}
	for _, port := range ports {
		argv = append(argv, strconv.Itoa(port))
	}
	var running sync.WaitGroup
	accept := func(port int) io.ReadWriteCloser {
		ours, theirs, err := connectedPair()
		if err != nil {
			ours, theirs = net.Pipe()
		}
		running.Go(func() { handle(port, theirs) })
		return ours
	}
	first := make(chan error, 1)
	report := func(err error) {
		select {
		case first <- err:
		default:
		}
	}
	ctx, cancel := context.WithCancel(ctx)
	running.Go(func() {
		for pause := 20 * time.Millisecond; ctx.Err() == nil; pause = min(2*pause, time.Second) {
			report(m.runTunnel(ctx, argv, func() { report(nil) }, accept))
			select {
			case <-time.After(pause):
			case <-ctx.Done():
			}
		}
		report(ctx.Err())
	})
	wait = func() { running.Wait(); cancel() }
	if err := <-first; err != nil {
		cancel()
		wait()
		return nil, fmt.Errorf("start the proxy's listener: %w", err)
	}
	return wait, nil
}

func (m *Machine) runTunnel(ctx context.Context, argv []string, ready func(), accept func(int) io.ReadWriteCloser) error {
	s, err := m.daemon.openStream(ctx, m.ID, dockercontainer.ExecOptions{Cmd: argv, User: "0:0", WorkingDir: "/"})
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, s.close)()
	defer s.watch()()
	return s.explain(guest.Tunnel(s.in, s.out, s.close, ready, accept))
}

// connectedPair is net.Pipe with buffers and half-closing.
func connectedPair() (a, b net.Conn, err error) {
	syscall.ForkLock.RLock()
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM, 0)
	if err == nil {
		unix.CloseOnExec(fds[0])
		unix.CloseOnExec(fds[1])
	}
	syscall.ForkLock.RUnlock()
	if err != nil {
		return nil, nil, err
	}
	var conns [2]net.Conn
	for i, fd := range fds {
		f := os.NewFile(uintptr(fd), "pair")
		conn, failed := net.FileConn(f)
		conns[i], err = conn, errors.Join(err, failed, f.Close())
	}
	return conns[0], conns[1], err
}
