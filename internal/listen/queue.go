package listen

import (
	"context"
	"net"
	"sync"
)

// Queue is a listener whose connections are handed to it.
type Queue struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

// NewQueue returns an open one.
func NewQueue() *Queue { return &Queue{conns: make(chan net.Conn), closed: make(chan struct{})} }

// Offer waits until conn is accepted. If it is not, it closes it.
func (q *Queue) Offer(ctx context.Context, conn net.Conn) (err error) {
	select {
	case q.conns <- conn:
		return nil
	case <-q.closed:
		err = net.ErrClosed
	case <-ctx.Done():
		err = ctx.Err()
	}
	_ = conn.Close()
	return err
}

// Accept implements net.Listener.
func (q *Queue) Accept() (net.Conn, error) {
	select {
	case conn := <-q.conns:
		return conn, nil
	case <-q.closed:
		return nil, net.ErrClosed
	}
}

// Close implements net.Listener.
func (q *Queue) Close() error {
	q.once.Do(func() { close(q.closed) })
	return nil
}

// Addr implements net.Listener.
func (*Queue) Addr() net.Addr { return &net.UnixAddr{Net: "unix", Name: "queue"} }
