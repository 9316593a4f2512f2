package dockerapi

import (
	"context"
	"errors"
	"net"
	"os"
	"syscall"

	"github.com/docker/docker/client"

	"github.com/belay-run/belay/internal/listen"
)

// Client returns a client in this process, which needs no socket file. It works until the server is closed.
func (s *Server) Client() (*client.Client, error) {
	queue := listen.NewQueue()
	go func() { _ = listen.Serve(s.life, queue, s, s.log) }() // it ends only with life
	return client.NewClientWithOpts(client.WithHost("unix:///belay/embedded"), client.WithVersion(apiVersion), client.WithDialContext(func(ctx context.Context, _, _ string) (net.Conn, error) {
		ours, theirs, err := socketPair()
		if err != nil {
			return nil, err
		}
		if err := queue.Offer(ctx, theirs); err != nil {
			return nil, errors.Join(err, ours.Close())
		}
		return ours, nil
	}))
}

// socketPair is not a net.Pipe, since attaching needs to close one direction alone.
func socketPair() (a, b net.Conn, err error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	first, second := os.NewFile(uintptr(fds[0]), "pair"), os.NewFile(uintptr(fds[1]), "pair")
	defer first.Close()
	defer second.Close()
	if a, err = net.FileConn(first); err != nil {
		return nil, nil, err
	}
	if b, err = net.FileConn(second); err != nil {
		_ = a.Close()
	}
	return a, b, err
}
