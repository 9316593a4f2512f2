package egress

import (
	"context"
	"io"
	"log"
	"net"
	"net/http"
	"time"
)

// serveHTTP2 relays the requests of an HTTP/2 connection. first is a connection to the target, with TLS begun.
func (p *Proxy) serveHTTP2(ctx context.Context, client *peer, first net.Conn, to target) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	spare := make(chan net.Conn, 1)
	spare <- first
	// A server drops a connection that stays silent, so one that is not used at once is not used at all.
	expiry := time.AfterFunc(2*time.Second, func() {
		select {
		case conn := <-spare:
			_ = conn.Close()
		default:
		}
	})
	defer expiry.Stop()
	dial := func(context.Context, string, string) (net.Conn, error) {
		select {
		case conn := <-spare:
			return conn, nil
		default:
		}
		conn, err := p.reach(ctx, to, "h2")
		if err != nil {
			return nil, err
		}
		context.AfterFunc(ctx, func() { _ = conn.Close() })
		return conn, nil
	}

	var protocols http.Protocols
	protocols.SetHTTP2(true)
	protocols.SetUnencryptedHTTP2(true)
	transport := &http.Transport{
		Protocols:          &protocols,
		DialContext:        dial,
		DialTLSContext:     dial,
		DisableCompression: true,
		MaxConnsPerHost:    1,
	}
	defer transport.CloseIdleConnections()
	server := &http.Server{
		Protocols:                    &protocols,
		Handler:                      &streamRelay{proxy: p, to: to, transport: transport},
		BaseContext:                  func(net.Listener) context.Context { return ctx },
		MaxHeaderBytes:               maxHeadBytes,
		ReadHeaderTimeout:            time.Minute,
		DisableGeneralOptionsHandler: true,
		ErrorLog:                     log.New(io.Discard, "", 0),
	}
	_ = server.Serve(&onlyConnection{conn: client}) // always net.ErrClosed
}

// onlyConnection is a listener that yields one connection, and ends with it.
type onlyConnection struct {
	conn  *peer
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
