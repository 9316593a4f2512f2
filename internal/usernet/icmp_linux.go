package usernet

import (
	"context"
	"encoding/binary"
	"math/rand/v2"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

const (
	pingIdleTime = 30 * time.Second
	// maxPings is low because each raw socket gets a copy of every ICMP packet that reaches the host.
	maxPings = 256
)

// ping is one series of echo requests, from one program to one address.
type ping struct {
	conn *icmp.PacketConn
	to   net.Addr
	// id marks the requests on the host's side. The guest does not choose it, and so cannot read others' replies.
	id int
}

// openPing uses the kernel's ping sockets if this user may, and else a raw socket, which takes root.
func openPing(to netip.Addr) (*ping, error) {
	conn, err := icmp.ListenPacket("udp4", "0.0.0.0")
	if err == nil {
		return &ping{conn: conn, to: &net.UDPAddr{IP: to.AsSlice()}, id: conn.LocalAddr().(*net.UDPAddr).Port}, nil
	}
	conn, err = icmp.ListenPacket("ip4:icmp", "0.0.0.0")
	if err != nil {
		return nil, err
	}
	return &ping{conn: conn, to: &net.IPAddr{IP: to.AsSlice()}, id: rand.IntN(1 << 16)}, nil
}

// echoOf returns the body of an ICMP message, if that is of the given kind.
func echoOf(data []byte, kind ipv4.ICMPType) (*icmp.Echo, bool) {
	message, err := icmp.ParseMessage(unix.IPPROTO_ICMP, data)
	if err != nil || message.Type != kind {
		return nil, false
	}
	echo, ok := message.Body.(*icmp.Echo)
	return echo, ok
}

// forwardPing passes on an echo request. It drops all other ICMP.
func (l *Link) forwardPing(ctx context.Context, p packet) {
	remote := p.destination().Addr()
	echo, ok := echoOf(p.transport(), ipv4.ICMPTypeEcho)
	if !ok || l.Refuses != nil && l.Refuses(remote) {
		return
	}
	key := flowKey{guest: netip.AddrPortFrom(p.source().Addr(), uint16(echo.ID)), remote: netip.AddrPortFrom(remote, 0)}
	l.mu.Lock()
	defer l.mu.Unlock()
	series := l.pings[key]
	if series == nil {
		if len(l.pings) >= maxPings {
			return
		}
		var err error
		if series, err = openPing(remote); err != nil {
			return
		}
		l.pings[key] = series
		l.workers.Go(func() { l.returnPings(ctx, key, series) })
	}
	echo.ID = series.id
	request, err := (&icmp.Message{Type: ipv4.ICMPTypeEcho, Body: echo}).Marshal(nil)
	if err != nil {
		return
	}
	_ = series.conn.SetDeadline(time.Now().Add(pingIdleTime))
	_, _ = series.conn.WriteTo(request, series.to) // pings may be lost
}

// returnPings passes replies to the guest until the series falls idle.
func (l *Link) returnPings(ctx context.Context, key flowKey, series *ping) {
	defer func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.pings, key)
		_ = series.conn.Close()
	}()
	stop := context.AfterFunc(ctx, func() { _ = series.conn.Close() })
	defer stop()
	for buf := make([]byte, mtu-ipv4.HeaderLen); ; {
		n, from, err := series.conn.ReadFrom(buf)
		if err != nil {
			return
		}
		echo, ok := echoOf(buf[:n], ipv4.ICMPTypeEchoReply)
		if !ok || echo.ID != series.id || from.String() != series.to.String() {
			continue
		}
		echo.ID = int(key.guest.Port())
		if reply, err := echoReply(key, echo); err == nil {
			_, _ = l.tun.Write(reply)
		}
	}
}

// echoReply returns the packet that answers the guest.
func echoReply(key flowKey, echo *icmp.Echo) ([]byte, error) {
	body, err := (&icmp.Message{Type: ipv4.ICMPTypeEchoReply, Body: echo}).Marshal(nil)
	if err != nil {
		return nil, err
	}
	header, err := (&ipv4.Header{
		Version: ipv4.Version, Len: ipv4.HeaderLen, TotalLen: ipv4.HeaderLen + len(body), TTL: 64,
		Protocol: unix.IPPROTO_ICMP, Src: key.remote.Addr().AsSlice(), Dst: key.guest.Addr().AsSlice(),
	}).Marshal()
	if err != nil {
		return nil, err
	}
	var sum uint32
	for i := 0; i < len(header); i += 2 {
		sum += uint32(binary.BigEndian.Uint16(header[i:]))
	}
	binary.BigEndian.PutUint16(header[10:], fold(sum))
	return append(header, body...), nil
}
