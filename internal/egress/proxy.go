// Package egress is the proxy through which a sandbox with an allowlist reaches
// the network. It also puts secrets into requests, so the sandbox never holds them.
//
// All that arrives is hostile. A destination is checked by name, resolved once,
// checked by address, and then dialled by that address.
//
// Apart from a bound secret, the server gets the request that the client sent,
// and the client gets the answer that the server sent.
package egress

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/netrule"
)

// Port is where the proxy is found on a sandbox's loopback interface.
const Port = 23128

// maxConnections bounds what one sandbox can have this process hold open.
const maxConnections = 512

// Proxy serves one sandbox.
type Proxy struct {
	// Resolve and Dial reach the network, and Roots, if set, vouch for its servers. Tests replace them.
	Roots   *x509.CertPool
	Resolve func(ctx context.Context, host string) ([]netip.Addr, error)
	Dial    func(ctx context.Context, addr netip.AddrPort) (net.Conn, error)

	allow netrule.Rules
	// open is set if the sandbox has a way out anyway, and comes here only for its secrets.
	open      bool
	secrets   []secret
	authority *authority
	log       func(container.Connection)
	slots     chan struct{}
}

type secret struct {
	container.BoundSecret
	hosts netrule.Rules
}

// New returns the proxy for a sandbox, or nil if it needs none.
func New(network container.Network, options container.Egress) (*Proxy, error) {
	open := network.Mode == container.NetworkFull
	if network.Mode != container.NetworkAllow && (!open || len(options.Secrets) == 0) {
		return nil, nil
	}
	p := &Proxy{open: open, log: options.Log, slots: make(chan struct{}, maxConnections)}
	p.Resolve = func(ctx context.Context, host string) ([]netip.Addr, error) {
		return net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	}
	p.Dial = func(ctx context.Context, addr netip.AddrPort) (net.Conn, error) {
		return (&net.Dialer{Timeout: 10 * time.Second}).DialContext(ctx, "tcp", addr.String())
	}
	var err error
	if p.allow, err = netrule.ParseAll(network.Allow); err != nil {
		return nil, err
	}
	for _, s := range options.Secrets {
		hosts, err := netrule.ParseAll(s.Hosts)
		if err != nil {
			return nil, err
		}
		if s.Placeholder == "" {
			return nil, errors.New("a bound secret needs a placeholder")
		}
		p.secrets = append(p.secrets, secret{s, hosts})
	}
	if len(p.secrets) > 0 {
		p.authority, err = newAuthority()
	}
	return p, err
}

// Ports lists the loopback ports of the sandbox that lead to Serve: Port, and
// those listed for the host's own loopback, for which programs use no proxy.
func (p *Proxy) Ports() []int {
	ports := []int{Port}
	for port := range p.allow.Loopback() {
		if port != Port {
			ports = append(ports, port)
		}
	}
	return ports
}

// destination is a host as the sandbox named it, and a port.
type destination struct {
	host string
	port int
}

func (d destination) String() string { return net.JoinHostPort(d.host, strconv.Itoa(d.port)) }

func parseDestination(hostport string, defaultPort int) (destination, error) {
	host, port, err := net.SplitHostPort(hostport)
	if err != nil {
		host, port, err = net.SplitHostPort(hostport + ":" + strconv.Itoa(defaultPort))
	}
	n, failed := strconv.ParseUint(port, 10, 16)
	if err != nil || failed != nil || n == 0 || host == "" || len(host) > 255 {
		return destination{}, fmt.Errorf("%.100q is not a host and a port", hostport)
	}
	return destination{netrule.Normalize(host), int(n)}, nil
}

// refusal is a destination that policy forbids, as opposed to one that cannot be reached.
type refusal string

func (r refusal) Error() string { return string(r) }

// connect is the only way out. It logs its decision.
func (p *Proxy) connect(ctx context.Context, to destination) (conn net.Conn, err error) {
	addrs, err := p.vet(ctx, to)
	for _, addr := range addrs {
		if conn, err = p.Dial(ctx, netip.AddrPortFrom(addr, uint16(to.port))); err == nil {
			break
		}
	}
	if p.log != nil {
		_, refused := errors.AsType[refusal](err)
		entry := container.Connection{Host: to.host, Port: to.port, Allowed: !refused}
		if err != nil {
			entry.Reason = err.Error()
		}
		p.log(entry)
	}
	return conn, err
}

// vet returns the addresses that may be dialled. A name that is not listed is
// not even looked up, as a query can carry data out.
func (p *Proxy) vet(ctx context.Context, to destination) ([]netip.Addr, error) {
	if !p.open && !p.allow.Match(to.host, to.port) {
		return nil, refusal("it is not in the sandbox's network.allow")
	}
	addr, err := netip.ParseAddr(to.host)
	found := []netip.Addr{addr}
	if err != nil {
		found, err = p.Resolve(ctx, to.host)
		if err != nil {
			return nil, err
		}
		if len(found) == 0 {
			return nil, errors.New("the name has no address")
		}
	}
	var vetted []netip.Addr
	for _, addr := range found {
		addr = addr.Unmap()
		routed := p.open && addr.IsGlobalUnicast() // as it is without the proxy
		if routed || p.allow.Lists(addr, to.port) || netrule.Public(addr) && !isOwn(addr) {
			vetted = append(vetted, addr)
		}
	}
	if len(vetted) == 0 {
		return nil, refusal(fmt.Sprintf("its address, %s, is local or private, and is not itself in network.allow", found[0].Unmap()))
	}
	return vetted, nil
}

// isOwn reports whether a public address is this machine's.
func isOwn(addr netip.Addr) bool {
	own, _ := net.InterfaceAddrs() // without them, there is nothing to compare
	return slices.ContainsFunc(own, func(a net.Addr) bool {
		prefix, err := netip.ParsePrefix(a.String())
		return err == nil && prefix.Addr().Unmap() == addr
	})
}

func (p *Proxy) secretsFor(to destination) []secret {
	return slices.DeleteFunc(slices.Clone(p.secrets), func(s secret) bool { return !s.hosts.Match(to.host, to.port) })
}
