package egress

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"

	"github.com/belay-run/belay/internal/splice"
)

// Serve handles a connection that the sandbox made to one of Ports, and closes it.
func (p *Proxy) Serve(ctx context.Context, port int, stream net.Conn) {
	defer stream.Close()
	defer context.AfterFunc(ctx, func() { _ = stream.Close() })()
	select {
	case p.slots <- struct{}{}:
		defer func() { <-p.slots }()
	default:
		return
	}
	conn := newClient(stream)
	if port != Port {
		if host, listed := p.allow.Loopback()[port]; listed {
			p.tunnel(ctx, conn, destination{host, port}, func(error) {})
		}
		return
	}
	if start, _ := conn.in.Peek(len(http.MethodConnect)); string(start) != http.MethodConnect {
		p.forward(ctx, conn, nil)
		return
	}
	conn.limit.N = maxHeaderBytes
	req, err := http.ReadRequest(conn.in)
	if conn.limit.N = unlimited; err != nil {
		return
	}
	respond := func(err error) {
		if err == nil {
			_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\n\r\n")
			return
		}
		status, text := explain(req.Host, err)
		fmt.Fprintf(conn, "HTTP/1.1 %d %s\r\nContent-Length: %d\r\nConnection: close\r\n\r\n%s", status, http.StatusText(status), len(text), text)
	}
	if to, err := parseDestination(req.Host, 443); err != nil {
		respond(err)
	} else {
		p.tunnel(ctx, conn, to, respond)
	}
}

func explain(host string, err error) (status int, text string) {
	if _, refused := errors.AsType[refusal](err); refused {
		return http.StatusForbidden, fmt.Sprintf("belay refused the connection to %s: %v\n", host, err)
	}
	return http.StatusBadGateway, fmt.Sprintf("belay cannot reach %s: %v\n", host, err)
}

// tunnel joins conn to a destination, and looks inside only if a secret is bound to it.
func (p *Proxy) tunnel(ctx context.Context, conn *client, to destination, respond func(error)) {
	upstream, err := p.connect(ctx, to)
	if respond(err); err != nil {
		return
	}
	if len(p.secretsFor(to)) == 0 {
		splice.Join(ctx, conn, upstream)
		return
	}
	fixed := &target{destination: to, scheme: "http", first: make(chan net.Conn, 1)}
	fixed.first <- upstream
	defer upstream.Close()
	const handshake = 22
	if start, _ := conn.in.Peek(1); len(start) == 0 || start[0] != handshake {
		p.forward(ctx, conn, fixed)
		return
	}
	fixed.scheme = "https"
	certificate, err := p.authority.issue(to.host)
	if err != nil {
		return
	}
	secure := tls.Server(conn, &tls.Config{Certificates: []tls.Certificate{*certificate}, NextProtos: []string{"http/1.1"}, MinVersion: tls.VersionTLS12})
	p.forward(ctx, newClient(secure), fixed)
}
