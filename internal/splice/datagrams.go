package splice

import (
	"net"
	"sync"
	"time"
)

const (
	idleTime = time.Minute
	maxFlows = 4096
)

// Datagrams gives each sender to outside a connection from dial, and relays both ways until outside is closed.
func Datagrams(outside net.PacketConn, dial func() (net.Conn, error)) {
	var mu sync.Mutex
	var replying sync.WaitGroup
	flows := map[string]net.Conn{}
	reply := func(to net.Addr, inside net.Conn) {
		for buf := make([]byte, 64<<10); ; {
			n, err := inside.Read(buf)
			if err != nil {
				break
			}
			_, _ = outside.WriteTo(buf[:n], to) // datagrams may be lost
		}
		mu.Lock()
		defer mu.Unlock()
		delete(flows, to.String())
		_ = inside.Close()
	}
	for buf := make([]byte, 64<<10); ; {
		n, from, err := outside.ReadFrom(buf)
		if err != nil {
			break
		}
		mu.Lock()
		inside := flows[from.String()]
		if inside == nil && len(flows) < maxFlows {
			if inside, err = dial(); err == nil {
				flows[from.String()] = inside
				replying.Go(func() { reply(from, inside) })
			}
		}
		mu.Unlock()
		if inside != nil {
			_ = inside.SetDeadline(time.Now().Add(idleTime))
			_, _ = inside.Write(buf[:n])
		}
	}
	mu.Lock()
	for _, inside := range flows {
		_ = inside.Close()
	}
	mu.Unlock()
	replying.Wait()
}
