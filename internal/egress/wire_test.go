package egress_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/egress"
	"github.com/belay-run/belay/internal/splice"
	"github.com/belay-run/belay/internal/testbed"
)

const (
	placeholder = "PLACEHOLDER"
	realValue   = "~real/value"
	// patience is how long a connection may hang before its test fails.
	patience = 30 * time.Second
)

// wire is a proxy on a loopback port, for which every name leads to one listener of the test's own.
type wire struct {
	*testing.T
	origin net.Listener
	proxy  net.Addr
	// identity is the origin's, and roots vouch for it and for the proxy.
	identity tls.Certificate
	roots    *x509.CertPool
}

func listen(t *testing.T) net.Listener {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	testbed.Check(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

// newWire binds a secret to bound.test, and none to free.test.
func newWire(t *testing.T) *wire {
	w := &wire{T: t, origin: listen(t), roots: x509.NewCertPool()}
	authority := testbed.NewAuthority(t, "bound.test", "free.test")
	var err error
	w.identity, err = tls.LoadX509KeyPair(authority.Cert, authority.Key)
	testbed.Check(t, err)
	ca, err := os.ReadFile(authority.CA)
	testbed.Check(t, err)
	w.roots.AppendCertsFromPEM(ca)

	network := container.Network{Mode: container.NetworkAllow, Allow: []string{"bound.test:*", "free.test:*"}}
	secret := container.BoundSecret{Placeholder: placeholder, Value: realValue, Hosts: []string{"bound.test:*"}}
	proxy, err := egress.New(network, container.Egress{Secrets: []container.BoundSecret{secret}})
	testbed.Check(t, err)
	proxy.Roots = w.roots.Clone()
	w.roots.AppendCertsFromPEM(proxy.Certificate())
	proxy.Resolve = func(context.Context, string) ([]netip.Addr, error) {
		return []netip.Addr{netip.MustParseAddr("203.0.113.7")}, nil
	}
	proxy.Dial = func(ctx context.Context, _ netip.AddrPort) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", w.origin.Addr().String())
	}

	listener := listen(t)
	w.proxy = listener.Addr()
	var serving sync.WaitGroup
	t.Cleanup(serving.Wait)
	serving.Go(func() {
		splice.Serve(t.Context(), listener, func(conn net.Conn) { proxy.Serve(t.Context(), egress.Port, conn) })
	})
	return w
}

// route is a way from a client to the origin.
type route struct {
	name, host string
	// A route that is neither direct nor a tunnel gives the proxy whole URLs.
	direct, tunnel bool
	secure         bool
}

var (
	plainURL    = route{name: "URL", host: "free.test:8080"}
	secureURL   = route{name: "https URL", host: "free.test:8080", secure: true}
	boundURL    = route{name: "bound URL", host: "bound.test:8080"}
	boundTunnel = route{name: "bound tunnel", host: "bound.test:8080", tunnel: true}
	boundTLS    = route{name: "bound TLS", host: "bound.test:8080", tunnel: true, secure: true}
	freeTLS     = route{name: "TLS", host: "free.test:8080", tunnel: true, secure: true}

	routes = []route{plainURL, secureURL, boundURL, boundTunnel, boundTLS, freeTLS}
)

func (r route) withoutProxy() route {
	r.direct = true
	return r
}

func (r route) takesURLs() bool { return !r.direct && !r.tunnel }

func (r route) origin() string {
	if r.secure {
		return "https://" + r.host
	}
	return "http://" + r.host
}

// dial returns a connection on which the route's requests, or its TLS, can begin.
func (w *wire) dial(ctx context.Context, r route) (net.Conn, error) {
	address := w.proxy
	if r.direct {
		address = w.origin.Addr()
	}
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address.String())
	if err != nil {
		return nil, err
	}
	_ = conn.SetDeadline(time.Now().Add(patience))
	if r.direct || !r.tunnel {
		return conn, nil
	}
	fmt.Fprintf(conn, "CONNECT %s HTTP/1.1\r\nHost: %[1]s\r\n\r\n", r.host)
	const accepted = "HTTP/1.1 200 OK\r\n\r\n"
	if got := take(conn, len(accepted)); got != accepted {
		return nil, fmt.Errorf("CONNECT got %q", got)
	}
	return conn, nil
}

// connect is dial with TLS begun, if the route has it.
func (w *wire) connect(r route) net.Conn {
	conn, err := w.dial(w.Context(), r)
	testbed.Check(w, err)
	if r.secure && !r.takesURLs() {
		host, _, _ := strings.Cut(r.host, ":")
		secure := tls.Client(conn, &tls.Config{RootCAs: w.roots, ServerName: host})
		testbed.Check(w, secure.HandshakeContext(w.Context()))
		return secure
	}
	return conn
}

// accept returns the origin's end of the next connection, or nil if the test is over.
func (w *wire) accept(r route) net.Conn {
	conn, err := w.origin.Accept()
	if err != nil {
		return nil
	}
	_ = conn.SetDeadline(time.Now().Add(patience))
	if r.secure {
		secure := tls.Server(conn, &tls.Config{Certificates: []tls.Certificate{w.identity}})
		_ = secure.HandshakeContext(w.Context()) // a failure shows in what is read
		return secure
	}
	return conn
}

// take reads n bytes, or as many as come.
func take(r io.Reader, n int) string {
	data := make([]byte, n)
	n, _ = io.ReadFull(r, data)
	return string(data[:n])
}

// serve has the origin answer with a handler, in HTTP/1 and HTTP/2.
func (w *wire) serve(r route, handler http.HandlerFunc) {
	server := &http.Server{Handler: handler, Protocols: new(http.Protocols), DisableGeneralOptionsHandler: true}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	server.TLSConfig = &tls.Config{Certificates: []tls.Certificate{w.identity}}
	var serving sync.WaitGroup
	serving.Go(func() {
		if r.secure {
			_ = server.ServeTLS(w.origin, "", "")
		} else {
			_ = server.Serve(w.origin)
		}
	})
	w.Cleanup(func() {
		_ = server.Close()
		serving.Wait()
	})
}

// transport speaks one major version of HTTP over a route that is direct or a tunnel.
func (w *wire) transport(r route, version int) *http.Transport {
	transport := &http.Transport{
		Protocols:          new(http.Protocols),
		TLSClientConfig:    &tls.Config{RootCAs: w.roots},
		DisableCompression: true,
		DialContext:        func(ctx context.Context, _, _ string) (net.Conn, error) { return w.dial(ctx, r) },
	}
	transport.Protocols.SetHTTP1(version == 1)
	transport.Protocols.SetHTTP2(version == 2)
	transport.Protocols.SetUnencryptedHTTP2(version == 2)
	w.Cleanup(transport.CloseIdleConnections)
	return transport
}

// ask sends the text of one request, and returns the status and the body of its answer.
func (w *wire) ask(r route, request string) string {
	conn := w.connect(r)
	defer conn.Close()
	_, _ = io.WriteString(conn, request) // the answer may come first
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	testbed.Check(w, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	testbed.Check(w, err)
	return resp.Status + ": " + string(body)
}
