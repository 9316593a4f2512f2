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

type tcpFlow struct {
	flowKey
	// peer is who the listener sees: the remote address, with a port that no other flow has.
	peer netip.AddrPort
	// toPort is where the flow's packets are turned to. It is zero while the host connects.
	toPort uint16
	// upstream waits here for the listener to accept.
	upstream net.Conn
	// ended is when the flow stopped needing a socket. Its last packets still need the entry.
	ended time.Time
}

func (l *Link) forwardTCP(ctx context.Context, p packet) {
	key := flowKey{p.source(), p.destination()}
	l.mu.Lock()
	defer l.mu.Unlock()
	if from := key.guest; from.Addr() == ownAddr && (from.Port() == listenPort || from.Port() == refusePort) {
		if flow := l.byPeer[key.remote]; flow != nil {
			l.turn(p, flow.remote, flow.guest)
		}
		return
	}
	const syn, ack = 0x02, 0x10
	switch flow := l.tcp[key]; {
	case p.transport()[13]&(syn|ack) == syn && (flow == nil || !flow.ended.IsZero()):
		l.open(ctx, key, slices.Clone(p))
	case flow != nil && flow.toPort != 0:
		l.turn(p, flow.peer, netip.AddrPortFrom(ownAddr, flow.toPort))
	}
}

// open holds a first packet back until the host has connected, so that a refusal reaches the guest as one.
func (l *Link) open(ctx context.Context, key flowKey, first packet) {
	if len(l.byPeer) >= maxFlows {
		stale := func(f *tcpFlow) bool { return !f.ended.IsZero() && time.Since(f.ended) > time.Second }
		maps.DeleteFunc(l.tcp, func(_ flowKey, f *tcpFlow) bool { return stale(f) })
		maps.DeleteFunc(l.byPeer, func(_ netip.AddrPort, f *tcpFlow) bool { return stale(f) })
		if len(l.byPeer) >= maxFlows {
			return
		}
	}
	flow := &tcpFlow{flowKey: key}
	for !flow.peer.IsValid() || l.byPeer[flow.peer] != nil {
		l.lastPort = max(l.lastPort+1, 1024)
		flow.peer = netip.AddrPortFrom(key.remote.Addr(), l.lastPort)
	}
	l.tcp[key], l.byPeer[flow.peer] = flow, flow
	l.workers.Go(func() {
		upstream, err := l.dial(ctx, "tcp", key.remote)
		l.mu.Lock()
		if flow.toPort, flow.upstream = listenPort, upstream; err != nil {
			flow.toPort, flow.ended = refusePort, time.Now()
		}
		l.turn(first, flow.peer, netip.AddrPortFrom(ownAddr, flow.toPort))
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
	flow := l.byPeer[conn.RemoteAddr().(*net.TCPAddr).AddrPort()]
	l.mu.Unlock()
	if flow == nil {
		return
	}
	if upstream := l.claim(flow); upstream != nil {
		splice.Join(ctx, conn, upstream)
		l.end(flow)
	}
}

// turn sends a packet back with new addresses and ports.
func (l *Link) turn(p packet, from, to netip.AddrPort) {
	header, order := p.transport(), binary.BigEndian
	// replace writes over a field, and returns what that adds to a checksum.
	replace := func(field, value []byte) (delta uint32) {
		for i := 0; i < len(value); i += 2 {
			delta += uint32(^order.Uint16(field[i:])) + uint32(order.Uint16(value[i:]))
		}
		copy(field, value)
		return delta
	}
	mend := func(checksum []byte, delta uint32) {
		order.PutUint16(checksum, fold(uint32(^order.Uint16(checksum))+delta))
	}
	addresses := replace(p[12:], append(from.Addr().AsSlice(), to.Addr().AsSlice()...))
	mend(p[10:], addresses)
	mend(header[16:], addresses+replace(header, order.AppendUint16(order.AppendUint16(nil, from.Port()), to.Port())))
	_, _ = l.tun.Write(p) // a lost packet is sent again
}
