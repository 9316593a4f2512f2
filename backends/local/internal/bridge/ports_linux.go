package bridge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/lifecycle"
	"github.com/belay-run/belay/internal/splice"
)

// Publish listens on the machine's ports until the host is closed, and returns those that it took.
func (h *Host) Publish(wanted []lifecycle.Port) (taken []lifecycle.Port, err error) {
	for _, port := range wanted {
		var listener io.Closer
		var at net.Addr
		for number := int(port.HostPort); at == nil && number <= int(max(port.HostPort, port.HostPortEnd)); number++ {
			listener, at, err = h.listen(port, net.JoinHostPort(port.HostIP, strconv.Itoa(number)))
		}
		if port.HostIP = cmp.Or(port.HostIP, "0.0.0.0"); errors.Is(err, unix.EADDRINUSE) {
			return nil, fmt.Errorf("Bind for %s:%d failed: port is already allocated", port.HostIP, port.HostPort) //nolint:staticcheck // Docker's words
		} else if err != nil {
			return nil, fmt.Errorf("publish port %d: %w", port.Number, err)
		}
		port.HostPort, port.HostPortEnd = netip.MustParseAddrPort(at.String()).Port(), 0
		taken = append(taken, port)
		h.fabric.mu.Lock()
		h.published = append(h.published, listener)
		h.fabric.mu.Unlock()
	}
	return taken, nil
}

func (h *Host) listen(port lifecycle.Port, address string) (io.Closer, net.Addr, error) {
	var config net.ListenConfig
	network := port.Protocol
	switch port.HostIP {
	case "0.0.0.0":
		network += "4" // else it would take the IPv6 port too, which may be asked for next
	case "::":
		network += "6"
	}
	if port.Protocol == "udp" {
		conn, err := config.ListenPacket(h.life, network, address)
		if err != nil {
			return nil, nil, err
		}
		go splice.Datagrams(conn, func() (net.Conn, error) { return h.dial(port) })
		return conn, conn.LocalAddr(), nil
	}
	listener, err := config.Listen(h.life, network, address)
	if err != nil {
		return nil, nil, err
	}
	// What the container has sent still arrives after it has exited.
	go splice.Serve(context.WithoutCancel(h.life), listener, func(outside net.Conn) {
		if inside, err := h.dial(port); err == nil {
			defer context.AfterFunc(h.life, func() {
				_ = inside.SetDeadline(time.Now().Add(5 * time.Second))
				_ = outside.SetDeadline(time.Now().Add(5 * time.Second))
			})()
			splice.Join(context.Background(), outside, inside)
		}
	})
	return listener, listener.Addr(), nil
}

// dial connects to the container from its gateway.
func (h *Host) dial(port lifecycle.Port) (conn net.Conn, err error) {
	h.fabric.mu.Lock()
	out, ok := h.wayOut()
	h.fabric.mu.Unlock()
	if !ok {
		return nil, unix.ENETUNREACH
	}
	err = out.network.do(func() (err error) {
		conn, err = (&net.Dialer{Timeout: 10 * time.Second}).DialContext(h.life, port.Protocol, netip.AddrPortFrom(out.Address.Addr(), port.Number).String())
		return err
	})
	return conn, err
}
