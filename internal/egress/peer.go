package egress

import (
	"bufio"
	"context"
	"io"
	"net"
	"time"
)

// peer is a connection to the sandbox or to a server, which can be waited on without taking anything from it.
// One goroutine at a time may read from it or wait on it.
type peer struct {
	net.Conn
	in *bufio.Reader
	// peeked is set while a look ahead is under way or unused, and is closed when that has ended.
	peeked chan struct{}
	// closed is done once Close has been called.
	closed     <-chan struct{}
	markClosed context.CancelFunc
}

// newPeer takes over conn, and closes it when ctx ends.
func newPeer(ctx context.Context, conn net.Conn) *peer {
	ctx, cancel := context.WithCancel(ctx)
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	return &peer{Conn: conn, in: bufio.NewReaderSize(conn, 16<<10), closed: ctx.Done(), markClosed: cancel}
}

// readable returns a channel that is closed once a read would not block.
func (p *peer) readable() <-chan struct{} {
	if p.peeked == nil {
		peeked := make(chan struct{})
		p.peeked = peeked
		go func() {
			defer close(peeked)
			_, _ = p.in.Peek(1) // the next read fails too
		}()
	}
	return p.peeked
}

// reader returns the buffer to read through, once no look ahead is using it.
func (p *peer) reader() *bufio.Reader {
	if p.peeked != nil {
		<-p.peeked
		p.peeked = nil
	}
	return p.in
}

func (p *peer) Read(b []byte) (int, error) { return p.reader().Read(b) }

// startsWith waits for the next byte, and reports whether it is b.
func (p *peer) startsWith(b byte) bool {
	start, err := p.reader().Peek(1)
	return err == nil && start[0] == b
}

// ended waits for the next byte, and reports whether there is none.
func (p *peer) ended() bool {
	_, err := p.reader().Peek(1)
	return err != nil
}

func (p *peer) Close() error {
	defer p.markClosed()
	return p.Conn.Close()
}

// CloseWrite tells the other end that nothing more will come.
func (p *peer) CloseWrite() error {
	if half, ok := p.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return p.Close()
}

// lingerTime is how long a client that is still sending has to read its answer.
const lingerTime = 2 * time.Second

// finish ends what is sent to the peer, and makes every read from it fail soon.
func (p *peer) finish() {
	_ = p.CloseWrite()
	_ = p.SetReadDeadline(time.Now().Add(lingerTime))
}

// drain follows finish. Closing a socket with unread data would reset it, and the answer could be lost.
func (p *peer) drain() { _, _ = io.Copy(io.Discard, p) }
