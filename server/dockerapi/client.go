package dockerapi

import (
	"context"
	"net"
	"os"
	"sync"
	"syscall"

	"github.com/docker/docker/client"
)

// Client returns a client in this process, which needs no socket file. It works until the server is closed.
func (s *Server) Client() (*client.Client, error) {
	pairs := &pairListener{conns: make(chan net.Conn), closed: make(chan struct{})}
	go func() { _ = s.Serve(context.Background(), pairs) }() // it fails only by being closed
	return client.NewClientWithOpts(client.WithHost("unix:///belay/embedded"), client.WithDialContext(pairs.dial), client.WithVersion(apiVersion))
}

// pairListener makes socket pairs, since attaching needs to close one direction alone.
type pairListener struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func (l *pairListener) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	ours, theirs, err := socketPair()
	if err != nil {
		return nil, err
	}
	select {
	case l.conns <- theirs:
		return ours, nil
	case <-l.closed:
		err = net.ErrClosed
	case <-ctx.Done():
		err = ctx.Err()
	}
	_, _ = ours.Close(), theirs.Close()
	return nil, err
}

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

func (l *pairListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pairListener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

func (*pairListener) Addr() net.Addr { return &net.UnixAddr{Net: "unix", Name: "embedded"} }
