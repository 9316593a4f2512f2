package egress

import (
	"context"
	"io"
	"net"

	"github.com/belay-run/belay/internal/splice"
)

// Serve handles a connection that the sandbox made to one of Ports, and closes it.
func (p *Proxy) Serve(ctx context.Context, port int, stream net.Conn) {
	client := newPeer(ctx, stream)
	defer client.Close()
	select {
	case p.slots <- struct{}{}:
		defer func() { <-p.slots }()
	default:
		return
	}
	if port == Port {
		c := conversation{proxy: p, client: client}
		c.run(ctx)
		return
	}
	host, listed := p.allow.Loopback()[port]
	if !listed {
		return
	}
	to := destination{host: host, port: port}
	server, err := p.connect(ctx, to)
	if err != nil {
		return // it is in the log, and the client may speak any protocol
	}
	p.tunnel(ctx, client, server, to)
}

// serveConnect answers a CONNECT request.
func (p *Proxy) serveConnect(ctx context.Context, client *peer, hostport string) {
	to, err := parseDestination(hostport, 443)
	if err != nil {
		badRequest(client, err)
		return
	}
	server, err := p.connect(ctx, to)
	if err != nil {
		cannotServe(client, hostport, err)
		return
	}
	_, _ = io.WriteString(client, "HTTP/1.1 200 OK\r\n\r\n") // the tunnel notices if the client has gone
	p.tunnel(ctx, client, server, to)
}

// tunnel joins a client to a server, and looks inside only if a secret is bound to that.
func (p *Proxy) tunnel(ctx context.Context, client *peer, conn net.Conn, to destination) {
	if len(p.secretsFor(to)) == 0 {
		splice.Join(ctx, client, conn)
		return
	}
	server := newPeer(ctx, conn)
	defer server.Close()
	p.inspect(ctx, client, server, target{destination: to, scheme: "http"})
}
