package egress

import (
	"bytes"
	"context"
	"crypto/tls"
	"regexp"

	"github.com/belay-run/belay/internal/splice"
)

// protocol is what the two ends of a tunnel speak.
type protocol int

const (
	otherProtocol protocol = iota
	tlsProtocol
	http1Protocol
	http2Protocol
)

// inspect serves a tunnel to a host that has a bound secret. What is not HTTP passes untouched, and gets no secret.
func (p *Proxy) inspect(ctx context.Context, client, server *peer, to target) {
	switch spoken := sniff(client, server); {
	case spoken == tlsProtocol && to.scheme == "http":
		to.scheme = "https"
		p.intercept(ctx, client, server, to)
	case spoken == http1Protocol:
		c := conversation{proxy: p, client: client, tunnelled: true, to: to, server: server}
		c.run(ctx)
	case spoken == http2Protocol && to.scheme == "http" && p.injectorFor(to) != nil:
		p.serveHTTP2(ctx, client, server, to)
	default:
		splice.Join(ctx, client, server)
	}
}

// startOfRequest matches what could be the beginning of a request's first line.
var startOfRequest = regexp.MustCompile(`^[A-Z][-A-Z_]*( [^\x00-\x20]*( [HTP/.0-9]*\r?)?)?$`)

// sniff tells the protocol by what is said first.
func sniff(client, server *peer) protocol {
	select {
	case <-client.readable():
	case <-server.readable():
		// SSH, SMTP and MySQL begin with a greeting. So may HTTP/2, with a frame whose length starts with a zero.
		if !server.startsWith(0) {
			return otherProtocol
		}
	}
	const handshake = 22
	if client.startsWith(handshake) {
		return tlsProtocol
	}
	in := client.reader()
	for wanted := 1; wanted <= in.Size(); wanted = in.Buffered() + 1 {
		if _, err := in.Peek(wanted); err != nil {
			return otherProtocol
		}
		start, _ := in.Peek(in.Buffered()) // which cannot fail
		line, _, whole := bytes.Cut(start, []byte("\n"))
		switch {
		case !whole && startOfRequest.Match(line):
		case string(line) == "PRI * HTTP/2.0\r":
			return http2Protocol
		case bytes.Contains(line, []byte(" HTTP/1.")):
			return http1Protocol
		default:
			return otherProtocol
		}
	}
	return http1Protocol // with a very long URL
}

// intercept ends the client's TLS, and starts its own with the server. The server
// is offered the client's protocols, and the client gets the server's choice.
func (p *Proxy) intercept(ctx context.Context, client, server *peer, to target) {
	certificate, err := p.authority.issue(to.host)
	if err != nil {
		return
	}
	var upstream *tls.Conn
	var upstreamErr error
	negotiate := func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		config := &tls.Config{Certificates: []tls.Certificate{*certificate}, MinVersion: tls.VersionTLS12}
		upstream, upstreamErr = p.secure(ctx, server, to.host, hello.SupportedProtos)
		if upstreamErr == nil && upstream.ConnectionState().NegotiatedProtocol != "" {
			config.NextProtos = []string{upstream.ConnectionState().NegotiatedProtocol}
		}
		return config, nil
	}
	secure := tls.Server(client, &tls.Config{GetConfigForClient: negotiate, MinVersion: tls.VersionTLS12})
	if secure.HandshakeContext(ctx) != nil {
		return
	}
	inner := newPeer(ctx, secure)
	defer inner.Close()
	switch {
	case upstreamErr != nil:
		// An answer can say what is wrong with the server, which a failed handshake could not.
		if _, err := readRequest(inner.reader()); err == nil {
			cannotServe(inner, to.String(), upstreamErr)
		}
	case upstream.ConnectionState().NegotiatedProtocol == "h2":
		p.serveHTTP2(ctx, inner, upstream, to)
	default:
		outer := newPeer(ctx, upstream)
		defer outer.Close()
		p.inspect(ctx, inner, outer, to)
	}
}
