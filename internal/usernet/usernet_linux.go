// Package usernet gives a network namespace a way out through this process's
// own sockets, so that the host needs no bridge, route or firewall rule.
//
// It carries TCP, UDP and pings over IPv4, and has no TCP stack of its own. A packet
// from the namespace, or one that it forwards, is handed back, aimed at a
// listener in that same namespace. The kernel then speaks TCP to itself, and
// what the listener accepts is joined to a connection made from the host.
package usernet

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/splice"
)

var (
	ownAddr = netip.AddrFrom4([4]byte{10, 0, 2, 100})
	// DNS is the name server to configure in the namespace. It stands for the host's.
	DNS = netip.AddrFrom4([4]byte{10, 0, 2, 3})
)

const (
	mtu = 65520
	// Packets are turned around to these ports. Nothing listens on the second, so the kernel refuses them.
	listenPort, refusePort = 23126, 23127
	// maxFlows bounds the sockets that a namespace can have this process hold, for each protocol.
	maxFlows = 4096
)

// Link is a namespace's interface.
type Link struct {
	// Refuses, if it is set before Serve, picks the addresses that the host must not connect to.
	Refuses func(netip.Addr) bool

	tun        *os.File
	listener   net.Listener
	nameserver netip.Addr
	workers    sync.WaitGroup

	mu       sync.Mutex
	tcp      map[flowKey]*tcpFlow
	byPeer   map[netip.AddrPort]*tcpFlow
	lastPort uint16
	udp      map[flowKey]net.Conn
	pings    map[flowKey]*ping
}

type flowKey struct{ guest, remote netip.AddrPort }

// Attach adds the interface and a default route to the calling thread's network namespace.
func Attach(ctx context.Context, nameserver netip.Addr) (_ *Link, err error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("open /dev/net/tun: %w; run modprobe tun", err)
	}
	l := &Link{nameserver: nameserver, tcp: map[flowKey]*tcpFlow{}, byPeer: map[netip.AddrPort]*tcpFlow{}, udp: map[flowKey]net.Conn{}}
	l.pings = map[flowKey]*ping{}
	if err = configure(fd); err == nil {
		l.listener, err = new(net.ListenConfig).Listen(ctx, "tcp4", netip.AddrPortFrom(ownAddr, listenPort).String())
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("set up the network interface: %w", err), unix.Close(fd))
	}
	l.tun = os.NewFile(uintptr(fd), "tun")
	return l, nil
}

func configure(tun int) error {
	request, err := unix.NewIfreq("eth0")
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(tun, unix.TUNSETIFF, request); err != nil {
		return err
	}
	link, err := netlink.LinkByName(request.Name())
	if err != nil {
		return err
	}
	address := &netlink.Addr{IPNet: &net.IPNet{IP: ownAddr.AsSlice(), Mask: net.CIDRMask(24, 32)}}
	if err := netlink.LinkSetMTU(link, mtu); err != nil {
		return err
	}
	if err := netlink.AddrAdd(link, address); err != nil {
		return err
	}
	if err := netlink.LinkSetUp(link); err != nil {
		return err
	}
	return netlink.RouteAdd(&netlink.Route{LinkIndex: link.Attrs().Index, Gw: net.IPv4(10, 0, 2, 2)})
}

// Serve carries traffic until ctx ends, then removes the interface.
func (l *Link) Serve(ctx context.Context) {
	defer l.workers.Wait()
	context.AfterFunc(ctx, func() { _ = l.tun.Close() })
	l.workers.Go(func() { splice.Serve(ctx, l.listener, func(conn net.Conn) { l.accept(ctx, conn) }) })
	for buf := make([]byte, mtu); ; {
		n, err := l.tun.Read(buf)
		if err != nil {
			return
		}
		switch p := packet(buf[:n]); {
		case !p.valid():
		case p.protocol() == unix.IPPROTO_TCP && len(p.transport()) >= 20:
			l.forwardTCP(ctx, p)
		case p.protocol() == unix.IPPROTO_UDP:
			l.forwardUDP(ctx, p)
		case p.protocol() == unix.IPPROTO_ICMP:
			l.forwardPing(ctx, p)
		}
	}
}

func (l *Link) dial(ctx context.Context, network string, to netip.AddrPort) (net.Conn, error) {
	if to.Addr() == DNS && to.Port() == 53 {
		to = netip.AddrPortFrom(l.nameserver, 53)
	} else if l.Refuses != nil && l.Refuses(to.Addr()) {
		return nil, unix.ECONNREFUSED
	}
	return new(net.Dialer).DialContext(ctx, network, to.String())
}

// packet is an IPv4 packet.
type packet []byte

// valid accepts whole packets, with ports, to somewhere that a router would take them.
func (p packet) valid() bool {
	const fragmented = 0x3fff
	if len(p) < 28 || p[0]>>4 != 4 || p[0]&15 < 5 || len(p) < int(p[0]&15)*4+8 || binary.BigEndian.Uint16(p[6:])&fragmented != 0 {
		return false
	}
	return p.destination().Addr().IsGlobalUnicast() && p[16] != 0
}

func (p packet) protocol() byte    { return p[9] }
func (p packet) transport() []byte { return p[(p[0]&15)*4:] }

func (p packet) source() netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte(p[12:])), binary.BigEndian.Uint16(p.transport()))
}

func (p packet) destination() netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte(p[16:])), binary.BigEndian.Uint16(p.transport()[2:]))
}

// fold finishes an Internet checksum.
func fold(sum uint32) uint16 {
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}
