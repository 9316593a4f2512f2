package egress

import (
	"bufio"
	"context"
	"io"
	"log"
	"net"
	"net/http"
	"sync"
	"time"
)

const (
	maxHeaderBytes = 256 << 10
	unlimited      = 1 << 62
)

// client is the sandbox's end of a connection, which can be peeked at.
type client struct {
	net.Conn
	limit *io.LimitedReader
	in    *bufio.Reader

	closing sync.Once
	closed  chan struct{}
}

func newClient(conn net.Conn) *client {
	c := &client{Conn: conn, limit: &io.LimitedReader{R: conn, N: unlimited}, closed: make(chan struct{})}
	c.in = bufio.NewReader(c.limit)
	return c
}

func (c *client) Read(p []byte) (int, error) { return c.in.Read(p) }

func (c *client) Close() error {
	c.closing.Do(func() { close(c.closed) })
	return c.Conn.Close()
}

func (c *client) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return c.Close()
}

// serveHTTP serves the requests of one connection, until it is closed.
func serveHTTP(ctx context.Context, conn *client, handler http.Handler) {
	server := &http.Server{
		Handler: handler, BaseContext: func(net.Listener) context.Context { return ctx },
		MaxHeaderBytes: maxHeaderBytes, ReadHeaderTimeout: time.Minute, ErrorLog: log.New(io.Discard, "", 0),
	}
	_ = server.Serve(&onlyConnection{conn: conn}) // always net.ErrClosed
}

// onlyConnection is a listener that yields one connection, and ends with it.
type onlyConnection struct {
	conn  *client
	taken bool
}

func (l *onlyConnection) Accept() (net.Conn, error) {
	if l.taken {
		<-l.conn.closed
		return nil, net.ErrClosed
	}
	l.taken = true
	return l.conn, nil
}

func (*onlyConnection) Close() error     { return nil }
func (l *onlyConnection) Addr() net.Addr { return l.conn.LocalAddr() }
