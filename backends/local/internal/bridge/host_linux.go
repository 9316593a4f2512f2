package bridge

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"

	"github.com/vishvananda/netlink"

	"github.com/belay-run/belay/internal/lifecycle"
)

// Host is one container's network namespace.
type Host struct {
	fabric      *Fabric
	inside      *namespace
	nameservers []netip.Addr
	life        context.Context //nolint:containedctx // the namespace's lifetime, not a request's
	endLife     context.CancelFunc

	// The fabric's mu guards these.
	plugs     []plug
	resolving bool
	// published is closed with the host, so that its ports are free at once.
	published []io.Closer
}

// plug is a veth between a host and a network.
type plug struct {
	lifecycle.Endpoint
	network      *network
	inner, outer netlink.Link
}

// NewHost returns one that is on no network. Names that no container has go to nameservers, or else the machine's.
func (f *Fabric) NewHost(nameservers []netip.Addr) (*Host, error) {
	inside, err := newNamespace()
	if err != nil {
		return nil, err
	}
	h := &Host{fabric: f, inside: inside, nameservers: nameservers}
	h.life, h.endLife = context.WithCancel(context.Background())
	return h, nil
}

// Path names the namespace to this process and its children.
func (h *Host) Path() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), h.inside.file.Fd()) }

// Connect puts the host on these networks, and no others.
func (h *Host) Connect(endpoints []lifecycle.Endpoint) (err error) {
	h.fabric.mu.Lock()
	defer h.fabric.mu.Unlock()
	h.plugs = slices.DeleteFunc(h.plugs, func(p plug) bool {
		leaves := !slices.ContainsFunc(endpoints, func(e lifecycle.Endpoint) bool { return e.NetworkID == p.NetworkID })
		if leaves {
			delete(p.network.members, h)
			err = errors.Join(err, p.network.LinkDel(p.outer))
		}
		return leaves
	})
	for _, e := range endpoints {
		if err == nil && !slices.ContainsFunc(h.plugs, func(p plug) bool { return p.NetworkID == e.NetworkID }) {
			err = h.plugIn(e)
		}
		if err == nil {
			h.fabric.networks[e.NetworkID].members[h] = e
		}
	}
	if out, ok := h.wayOut(); ok && err == nil {
		err = h.inside.RouteReplace(&netlink.Route{LinkIndex: out.inner.Attrs().Index, Gw: out.Gateway.AsSlice()})
	}
	if len(h.plugs) > 0 && !h.resolving && err == nil {
		h.resolving, err = true, h.serveNames()
	}
	if err != nil {
		return fmt.Errorf("set up the container's networks: %w", err)
	}
	return nil
}

func (h *Host) plugIn(e lifecycle.Endpoint) error {
	mac, err := net.ParseMAC(e.MAC)
	if err != nil {
		return err
	}
	p := plug{Endpoint: e}
	if p.network, err = h.fabric.network(e); err != nil {
		return err
	}
	var name string
	for i := 0; name == "" || slices.ContainsFunc(h.plugs, func(p plug) bool { return p.inner.Attrs().Name == name }); i++ {
		name = "eth" + strconv.Itoa(i)
	}
	h.fabric.lastLink++
	p.outer = &netlink.Veth{
		LinkAttrs: netlink.LinkAttrs{
			Index: h.fabric.lastLink, Name: "veth" + strconv.Itoa(h.fabric.lastLink), MTU: mtu, Flags: net.FlagUp, MasterIndex: p.network.bridge.Attrs().Index,
		},
		PeerName: name, PeerHardwareAddr: mac, PeerNamespace: netlink.NsFd(h.inside.file.Fd()),
	}
	if err := p.network.LinkAdd(p.outer); err != nil {
		return err
	}
	if p.inner, err = h.inside.LinkByName(name); err != nil {
		return err
	}
	h.plugs = append(h.plugs, p)
	if err := h.inside.AddrAdd(p.inner, addrOf(e.Address)); err != nil {
		return err
	}
	return h.inside.LinkSetUp(p.inner)
}

// wayOut returns the first plug that has a gateway. The caller holds the fabric's mu.
func (h *Host) wayOut() (plug, bool) {
	if i := slices.IndexFunc(h.plugs, func(p plug) bool { return p.Gateway.IsValid() }); i >= 0 {
		return h.plugs[i], true
	}
	return plug{}, false
}

// Close takes the host off its networks. The namespace goes with its last process.
func (h *Host) Close() {
	h.endLife()
	h.fabric.mu.Lock()
	defer h.fabric.mu.Unlock()
	for _, listener := range h.published {
		_ = listener.Close()
	}
	for _, p := range h.plugs {
		delete(p.network.members, h)
		// That frees its address, and is much quicker than waiting for the link to be deleted.
		_ = p.network.LinkSetDown(p.outer)
	}
	h.plugs = nil
	h.inside.close()
}
