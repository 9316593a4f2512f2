package usernet

import (
	"context"
	"encoding/binary"
	"maps"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/belay-run/belay/internal/splice"
)

// tcpKey is the remote address and the guest's port: the peer that the listener sees.
type tcpKey = netip.AddrPort

type tcpFlow struct {
	remotePort uint16
	// toPort is where the flow's packets are turned to. It is zero while the host connects.
	toPort uint16
	// upstream waits here for the listener to accept.
	upstream net.Conn
	// ended is when the flow stopped needing a socket. Its last packets still need the entry.
	ended time.Time
}

func (l *Link) forwardTCP(ctx context.Context, p packet) {
	from, to := p.source(), p.destination()
	l.mu.Lock()
	defer l.mu.Unlock()
	if from.Port() == listenPort || from.Port() == refusePort {
		if flow := l.tcp[to]; flow != nil {
			l.turn(p, flow.remotePort, to.Port())
		}
		return
	}
	const syn, ack = 0x02, 0x10
	key := netip.AddrPortFrom(to.Addr(), from.Port())
	switch flow := l.tcp[key]; {
	case p.transport()[13]&(syn|ack) == syn && (flow == nil || !flow.ended.IsZero()):
		l.open(ctx, key, slices.Clone(p))
	case flow != nil && flow.toPort != 0 && flow.remotePort == to.Port():
		l.turn(p, from.Port(), flow.toPort)
	}
}

// open holds a first packet back until the host has connected, so that a refusal reaches the guest as one.
func (l *Link) open(ctx context.Context, key tcpKey, first packet) {
	if len(l.tcp) >= maxFlows {
		maps.DeleteFunc(l.tcp, func(_ tcpKey, f *tcpFlow) bool { return !f.ended.IsZero() && time.Since(f.ended) > time.Second })
		if len(l.tcp) >= maxFlows {
			return
		}
	}
	flow := &tcpFlow{remotePort: first.destination().Port()}
	l.tcp[key] = flow
	l.workers.Go(func() {
		upstream, err := l.dial(ctx, "tcp", first.destination())
		l.mu.Lock()
		if flow.toPort, flow.upstream = listenPort, upstream; err != nil {
			flow.toPort, flow.ended = refusePort, time.Now()
		}
		l.turn(first, key.Port(), flow.toPort)
		l.mu.Unlock()
		if err != nil {
			return
		}
		// The guest may have given up meanwhile.
		select {
		case <-time.After(10 * time.Second):
		case <-ctx.Done():
		}
		if unclaimed := l.claim(flow); unclaimed != nil {
			_ = unclaimed.Close()
			l.end(flow)
		}
	})
}

func (l *Link) claim(flow *tcpFlow) (upstream net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	upstream, flow.upstream = flow.upstream, nil
	return upstream
}

func (l *Link) end(flow *tcpFlow) {
	l.mu.Lock()
	defer l.mu.Unlock()
	flow.ended = time.Now()
}

func (l *Link) accept(ctx context.Context, conn net.Conn) {
	l.mu.Lock()
	flow := l.tcp[conn.RemoteAddr().(*net.TCPAddr).AddrPort()]
	l.mu.Unlock()
	if flow == nil {
		return
	}
	if upstream := l.claim(flow); upstream != nil {
		splice.Join(ctx, conn, upstream)
		l.end(flow)
	}
}

// turn sends a packet back with its addresses swapped, which changes no checksum, and with new ports.
func (l *Link) turn(p packet, fromPort, toPort uint16) {
	source := [4]byte(p[12:])
	copy(p[12:16], p[16:20])
	copy(p[16:20], source[:])
	header, order := p.transport(), binary.BigEndian
	sum := uint32(^order.Uint16(header[16:])) + uint32(^order.Uint16(header)) + uint32(^order.Uint16(header[2:])) + uint32(fromPort) + uint32(toPort)
	order.PutUint16(header, fromPort)
	order.PutUint16(header[2:], toPort)
	order.PutUint16(header[16:], fold(sum))
	_, _ = l.tun.Write(p) // a lost packet is sent again
}
