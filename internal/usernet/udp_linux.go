package usernet

import (
	"context"
	"encoding/binary"
	"net"
	"time"

	"golang.org/x/sys/unix"
)

const udpIdleTime = 30 * time.Second

func (l *Link) forwardUDP(ctx context.Context, p packet) {
	key := flowKey{p.source(), p.destination()}
	l.mu.Lock()
	defer l.mu.Unlock()
	conn := l.udp[key]
	if conn == nil {
		if len(l.udp) >= maxFlows {
			return
		}
		var err error
		if conn, err = l.dial(ctx, "udp", key.remote); err != nil {
			return
		}
		l.udp[key] = conn
		l.workers.Go(func() { l.returnUDP(ctx, key, conn) })
	}
	_ = conn.SetDeadline(time.Now().Add(udpIdleTime))
	_, _ = conn.Write(p.transport()[8:]) // datagrams may be lost
}

// returnUDP passes replies to the guest until the flow falls idle.
func (l *Link) returnUDP(ctx context.Context, key flowKey, conn net.Conn) {
	defer func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.udp, key)
		_ = conn.Close()
	}()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	const headers = 20 + 8
	p, order := make([]byte, mtu), binary.BigEndian
	p[0], p[8], p[9] = 0x45, 64, unix.IPPROTO_UDP // version and length, time to live, protocol
	copy(p[12:], key.remote.Addr().AsSlice())
	copy(p[16:], key.guest.Addr().AsSlice())
	order.PutUint16(p[20:], key.remote.Port())
	order.PutUint16(p[22:], key.guest.Port()) // UDP's own checksum is optional
	for {
		n, err := conn.Read(p[headers:])
		if err != nil {
			return
		}
		order.PutUint16(p[2:], uint16(headers+n))
		order.PutUint16(p[24:], uint16(8+n))
		var sum uint32
		for i := 0; i < 20; i += 2 {
			if i != 10 {
				sum += uint32(order.Uint16(p[i:]))
			}
		}
		order.PutUint16(p[10:], fold(sum))
		_, _ = l.tun.Write(p[:headers+n])
	}
}
