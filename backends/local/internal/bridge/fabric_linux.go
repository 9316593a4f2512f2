package bridge

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/lifecycle"
	"github.com/belay-run/belay/internal/usernet"
)

// mtu is as large as can be, since what leaves a network passes through this process packet by packet.
const mtu = 65520

// Fabric is all networks, and all that is on them. The zero value has none.
type Fabric struct {
	mu       sync.Mutex
	networks map[string]*network
	// lastLink numbers the links. Were a veth's ends to have one number, the kernel would take a second to bring it up.
	lastLink int
}

type network struct {
	*namespace
	subnet  netip.Prefix
	bridge  netlink.Link
	members map[*Host]lifecycle.Endpoint
	stop    context.CancelFunc
}

// CheckWayOut says why no network can have a way out, if so.
func CheckWayOut() error {
	if err := unix.Access("/dev/net/tun", unix.R_OK|unix.W_OK); err != nil {
		return fmt.Errorf("no connection leads out of its networks, since /dev/net/tun cannot be opened: %w", err)
	}
	return nil
}

// network returns the one that an endpoint is on, making it if need be. The caller holds mu.
func (f *Fabric) network(at lifecycle.Endpoint) (*network, error) {
	if n := f.networks[at.NetworkID]; n != nil {
		return n, nil
	}
	inside, err := newNamespace()
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	n := &network{namespace: inside, subnet: at.Address.Masked(), members: map[*Host]lifecycle.Endpoint{}, stop: stop}
	// Left to itself, a bridge takes the address of a port, and changes it when that goes.
	n.bridge = &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "bridge", MTU: mtu, Flags: net.FlagUp, HardwareAddr: net.HardwareAddr{2, 0x42, 0, 0, 0, 1}}}
	if err = n.LinkAdd(n.bridge); err == nil && at.Gateway.IsValid() {
		err = n.route(ctx, netip.PrefixFrom(at.Gateway, at.Address.Bits()), f.owns)
	}
	if err != nil {
		n.close()
		return nil, fmt.Errorf("make a bridge: %w", err)
	}
	if f.networks == nil {
		f.networks, f.lastLink = map[string]*network{}, 1<<20
	}
	f.networks[at.NetworkID] = n
	return n, nil
}

// owns reports whether an address is in one of the networks. On the host's network it would be some other machine's.
func (f *Fabric) owns(address netip.Addr) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, n := range f.networks {
		if n.subnet.Contains(address) {
			return true
		}
	}
	return false
}

// route makes the network's own namespace its gateway, to all addresses but the refused ones.
func (n *network) route(ctx context.Context, gateway netip.Prefix, refuses func(netip.Addr) bool) error {
	if err := n.AddrAdd(n.bridge, addrOf(gateway)); err != nil || CheckWayOut() != nil {
		return err
	}
	nameserver, _ := usernet.HostResolver()
	return n.do(func() error {
		link, err := usernet.Attach(ctx, nameserver)
		if err != nil {
			return err
		}
		link.Refuses = refuses
		go link.Serve(ctx)
		return os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0)
	})
}

func addrOf(p netip.Prefix) *netlink.Addr {
	return &netlink.Addr{IPNet: &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), 32)}}
}

func (n *network) close() {
	n.stop()
	n.namespace.close()
}

// Remove releases a network, unless something is on it.
func (f *Fabric) Remove(id string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if n := f.networks[id]; n != nil && len(n.members) == 0 {
		n.close()
		delete(f.networks, id)
	}
}
