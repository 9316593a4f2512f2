package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"syscall"
	"time"

	"github.com/belay-run/belay/internal/listen"
	"github.com/belay-run/belay/internal/splice"
)

const dialTimeout = 10 * time.Second

// Port is one of the host's.
type Port struct {
	Protocol, Host string
	Number         int
}

// TakenError is a port that is in use. Owner is empty if that is by something else than the proxy.
type TakenError struct {
	Port  Port
	Owner string
}

func (e *TakenError) Error() string {
	return fmt.Sprintf("the host's port %d/%s is in use", e.Port.Number, e.Port.Protocol)
}

type hostPort struct {
	owner string
	close func()
}

// Reserve listens on a port, unless the owner does already. With no number, it picks one.
func (p *Proxy) Reserve(owner string, port Port) (Port, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if held := p.ports[port]; held != nil && held.owner == owner {
		return port, nil
	} else if held != nil {
		return port, &TakenError{port, held.owner}
	}
	var config net.ListenConfig
	var streams net.Listener
	var datagrams net.PacketConn
	var err error
	if address := net.JoinHostPort(port.Host, strconv.Itoa(port.Number)); port.Protocol == "udp" {
		datagrams, err = config.ListenPacket(p.life, "udp", address)
	} else {
		streams, err = config.Listen(p.life, "tcp", address)
	}
	if errors.Is(err, syscall.EADDRINUSE) {
		return port, &TakenError{Port: port}
	} else if err != nil {
		return port, err
	}
	life, end := context.WithCancel(p.life)
	var socket io.Closer
	if streams != nil {
		socket, port.Number = streams, streams.Addr().(*net.TCPAddr).Port
		p.serving.Go(func() { p.serveStreams(life, streams, owner, port) })
	} else {
		socket, port.Number = datagrams, datagrams.LocalAddr().(*net.UDPAddr).Port
		p.serving.Go(func() { splice.Datagrams(datagrams, func() (net.Conn, error) { return p.dialDatagrams(owner, port) }) })
	}
	context.AfterFunc(life, func() { _ = socket.Close() })
	p.ports[port] = &hostPort{owner, func() { end(); _ = socket.Close() }}
	return port, nil
}

// Release closes the owner's ports that its service does not use.
func (p *Proxy) Release(owner string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for port, held := range p.ports {
		if held.owner == owner && p.behind(owner, port) == nil {
			held.close()
			delete(p.ports, port)
		}
	}
}

// behind returns the generation that serves a port, if any does. The caller holds mu.
func (p *Proxy) behind(owner string, port Port) *generation {
	if g := p.services[owner]; g != nil && g.Ports[port].Address != "" {
		return g
	}
	return nil
}

func (p *Proxy) serveStreams(life context.Context, listener net.Listener, owner string, port Port) {
	enter := func() *generation { return p.enter(func() *generation { return p.behind(owner, port) }) }
	requests := listen.NewQueue()
	p.serving.Go(func() {
		_ = listen.Serve(life, requests, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { // it ends only with life
			if g := enter(); g == nil {
				http.Error(w, "Nothing is deployed on this port.", http.StatusServiceUnavailable)
			} else {
				defer g.active.Done()
				p.forward(g, g.Ports[port].Address).ServeHTTP(w, r)
			}
		}), p.log)
	})
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil { // out of descriptors, for one
			time.Sleep(10 * time.Millisecond)
			continue
		}
		switch g := enter(); {
		case g == nil:
			_ = conn.Close()
		case g.Ports[port].HTTP:
			g.active.Done()
			_ = requests.Offer(life, conn)
		default:
			p.serving.Go(func() {
				defer g.active.Done()
				defer conn.Close()
				if inside, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(g.life, "tcp", g.Ports[port].Address); err == nil {
					splice.Join(g.life, conn, inside)
				}
			})
		}
	}
}

// dialDatagrams returns a flow that ends with its generation. Flows have no end of their own, so no drain waits for them.
func (p *Proxy) dialDatagrams(owner string, port Port) (net.Conn, error) {
	g := p.enter(func() *generation { return p.behind(owner, port) })
	if g == nil {
		return nil, net.ErrClosed
	}
	defer g.active.Done()
	conn, err := new(net.Dialer).DialContext(g.life, "udp", g.Ports[port].Address)
	if err != nil {
		return nil, err
	}
	return flow{conn, context.AfterFunc(g.life, func() { _ = conn.Close() })}, nil
}

type flow struct {
	net.Conn
	release func() bool
}

func (f flow) Close() error {
	f.release()
	return f.Conn.Close()
}
