package egress

import (
	"context"
	"crypto/tls"
	"net"
	"strconv"
	"strings"
)

// target is a destination, and whether HTTP goes to it as "http" or as "https".
type target struct {
	destination
	scheme string
}

func (t target) defaultPort() int {
	if t.scheme == "https" {
		return 443
	}
	return 80
}

// isNamedBy reports whether a Host header means this target. Requests that can carry a secret
// may name no other, or a shared front end could be steered to another's site.
func (t target) isNamedBy(host string) bool {
	named, err := parseDestination(host, t.port)
	return err == nil && named == t.destination
}

func (t target) hostHeader() string {
	return strings.TrimSuffix(t.String(), ":"+strconv.Itoa(t.defaultPort()))
}

// reach connects to a target. Over TLS it offers one protocol.
func (p *Proxy) reach(ctx context.Context, to target, protocol string) (net.Conn, error) {
	conn, err := p.connect(ctx, to.destination)
	if err != nil || to.scheme != "https" {
		return conn, err
	}
	secure, err := p.secure(ctx, conn, to.host, []string{protocol})
	if err != nil {
		return nil, err
	}
	return secure, nil
}

// secure starts TLS with a server, and verifies it. It closes conn if that fails.
func (p *Proxy) secure(ctx context.Context, conn net.Conn, host string, protocols []string) (*tls.Conn, error) {
	config := &tls.Config{ServerName: host, RootCAs: p.Roots, NextProtos: protocols, MinVersion: tls.VersionTLS12}
	secure := tls.Client(conn, config)
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return secure, nil
}
