package daemon

import (
	"cmp"
	"errors"
	"maps"
	"net"
	"net/netip"
	"path"
	"slices"
	"strings"

	"github.com/docker/docker/api/types/events"
	"github.com/docker/docker/api/types/network"

	"github.com/belay-run/belay/internal/lifecycle"
)

// hostGateway stands, in ExtraHosts, for the address at which containers reach the host.
const hostGateway = "host-gateway"

// lease is a container's place on a network while it runs. It is a stored format.
type lease struct {
	NetworkID  string       `json:"network_id"`
	EndpointID string       `json:"endpoint_id"`
	Address    netip.Prefix `json:"address"`
	Gateway    netip.Addr   `json:"gateway,omitzero"`
	MAC        string       `json:"mac"`
}

// exclusive reports whether a network allows its containers no other.
func exclusive(name string) bool { return name == network.NetworkHost || name == network.NetworkNone }

// chooseNetworks notes those of a new container, which need not exist before it starts. The caller holds mu.
func (d *Daemon) chooseNetworks(c *box, asked *network.NetworkingConfig) error {
	mode := c.Host.NetworkMode
	for ref, settings := range cmp.Or(asked, new(network.NetworkingConfig)).EndpointsConfig {
		if err := d.addNetwork(c, d.networkName(ref), settings); err != nil {
			return err
		}
	}
	primary := d.networkName(string(mode))
	// The default gives way to networks that are named.
	if _, named := c.Networks[primary]; !named && !mode.IsContainer() && (len(c.Networks) == 0 || primary != network.NetworkBridge) {
		return d.addNetwork(c, primary, nil)
	}
	return nil
}

func (d *Daemon) addNetwork(c *box, name string, asked *network.EndpointSettings) error {
	given := cmp.Or(asked, new(network.EndpointSettings))
	settings := network.EndpointSettings{IPAMConfig: given.IPAMConfig, Links: given.Links, Aliases: given.Aliases, MacAddress: given.MacAddress, DriverOpts: given.DriverOpts, GwPriority: given.GwPriority}
	if mac := macOf(c, &settings); mac != "" {
		if parsed, err := net.ParseMAC(mac); err != nil || len(parsed) != 6 {
			return invalid("invalid MAC address %s", mac)
		}
	}
	if text := staticAddress(&settings); text != "" {
		address, err := netip.ParseAddr(text)
		if n, _ := d.lookupNetwork(name); err != nil || n != nil && (n.builtin || !n.Subnet.Contains(address)) {
			return invalid("invalid address %s: it must be in the subnet of %s, which cannot be a predefined network", text, name)
		}
	}
	if !oneWord(strings.Join(settings.Links, "")) {
		return invalid("each of Links must be one word")
	}
	others := slices.Collect(maps.Keys(c.Networks))
	if c.Host.NetworkMode.IsContainer() || len(others) > 0 && (exclusive(name) || slices.ContainsFunc(others, exclusive)) {
		return invalid("a container on the network host or none, or on another container's, cannot be connected to any other network")
	}
	c.Networks[name] = settings
	return nil
}

func macOf(c *box, settings *network.EndpointSettings) string {
	return cmp.Or(settings.MacAddress, c.Config.MacAddress) //nolint:staticcheck // where clients before API 1.44 put it
}

func staticAddress(settings *network.EndpointSettings) string {
	return cmp.Or(settings.IPAMConfig, new(network.EndpointIPAMConfig)).IPv4Address
}

// leaseAll gives a container an address on each of its networks where it has none. The caller holds mu.
func (d *Daemon) leaseAll(c *box) error {
	leases := map[string]lease{}
	for name, settings := range c.Networks {
		l, has := c.Leases[name]
		if !has && !exclusive(name) && !c.Config.NetworkDisabled {
			n, err := d.lookupNetwork(name)
			if err != nil {
				return err
			}
			address, err := d.freeAddress(n, staticAddress(&settings))
			if err != nil {
				return err
			}
			mac := cmp.Or(macOf(c, &settings), net.HardwareAddr(append([]byte{0x02, 0x42}, address.AsSlice()...)).String())
			if l, has = (lease{NetworkID: n.ID, EndpointID: newID(), Address: netip.PrefixFrom(address, n.Subnet.Bits()), MAC: mac}), true; !n.Options.Internal {
				l.Gateway = n.Gateway
			}
		}
		if has {
			leases[name] = l
		}
	}
	c.Leases = leases
	return nil
}

func (d *Daemon) freeAddress(n *networkRecord, static string) (netip.Addr, error) {
	taken := map[netip.Addr]bool{n.Subnet.Addr(): true, lastOf(n.Subnet): true, n.Gateway: true}
	for _, address := range n.Reserved {
		taken[address] = true
	}
	for _, other := range d.boxes {
		taken[other.Leases[n.Name].Address.Addr()] = true
	}
	if wanted, err := netip.ParseAddr(static); err == nil {
		if taken[wanted] || !n.Subnet.Contains(wanted) {
			return wanted, forbidden("Address already in use, or not on the network %s: %s", n.Name, static)
		}
		return wanted, nil
	}
	for address := n.Range.Addr(); n.Range.Contains(address); address = address.Next() {
		if !taken[address] {
			return address, nil
		}
	}
	return netip.Addr{}, forbidden("no available IPv4 addresses on the network %s", n.Name)
}

// endpointsOf puts first the network that is to be the way out. The caller holds mu.
func (d *Daemon) endpointsOf(c *box) (endpoints []lifecycle.Endpoint) {
	byPriority := func(a, b string) int {
		return cmp.Or(c.Networks[b].GwPriority-c.Networks[a].GwPriority, strings.Compare(a, b))
	}
	for _, name := range slices.SortedFunc(maps.Keys(c.Leases), byPriority) {
		l := c.Leases[name]
		endpoints = append(endpoints, lifecycle.Endpoint{NetworkID: l.NetworkID, Gateway: l.Gateway, Address: l.Address, MAC: l.MAC, Names: namesOn(c, name)})
	}
	return endpoints
}

// hostAddress returns an address of the machine's own, since a network's gateway is not one.
func hostAddress() netip.Addr {
	own, _ := net.InterfaceAddrs() // with none, there is nothing to reach
	for _, address := range own {
		if prefix, err := netip.ParsePrefix(address.String()); err == nil && prefix.Addr().Is4() && prefix.Addr().IsGlobalUnicast() {
			return prefix.Addr()
		}
	}
	return defaultSubnet.Addr().Next()
}

// hostsOf returns the lines for a container's extra hosts and links. The caller holds mu.
func (d *Daemon) hostsOf(c *box) (lines []string, err error) {
	for _, entry := range c.Host.ExtraHosts {
		name, address, _ := strings.Cut(entry, ":")
		if address == hostGateway {
			address = hostAddress().String()
		}
		lines = append(lines, strings.Trim(address, "[]")+"\t"+name)
	}
	for name, settings := range c.Networks {
		for _, link := range slices.Concat(c.Host.Links, settings.Links) {
			ref, alias, _ := strings.Cut(link, ":")
			other, err := d.lookup(ref)
			if err != nil {
				return nil, invalid("could not get container for the link %s: %v", link, err)
			}
			if l, on := other.Leases[name]; on {
				lines = append(lines, l.Address.Addr().String()+"\t"+path.Base(cmp.Or(alias, ref))+" "+other.Name)
			}
		}
	}
	return lines, nil
}

// emitLeases publishes an event for each network that a container is on. The caller holds mu.
func (d *Daemon) emitLeases(c *box, action events.Action) {
	for _, l := range c.Leases {
		if n := d.networks[l.NetworkID]; n != nil {
			d.emitNetwork(n, action, "container", c.ID)
		}
	}
}

// reconnect tells the runtime of a running container's leases and names. Its op is held.
func (d *Daemon) reconnect(c *box) error {
	d.mu.Lock()
	endpoints, connected := d.endpointsOf(c), c.status.Running && !c.Host.NetworkMode.IsHost() && !c.Host.NetworkMode.IsContainer()
	d.mu.Unlock()
	if !connected {
		return nil
	}
	if err := d.Runtime.Connect(d.life, c.ID, endpoints); !errors.Is(err, lifecycle.ErrNotRunning) {
		return err
	}
	return nil
}

// Connect puts a container on a network.
func (d *Daemon) Connect(ref string, opts network.ConnectOptions) error {
	return d.rewire(ref, opts.Container, events.ActionConnect, func(c *box, n *networkRecord) error {
		if _, on := c.Leases[n.Name]; on {
			return forbidden("endpoint with name %s already exists in network %s", c.Name, n.Name)
		}
		return d.addNetwork(c, n.Name, opts.EndpointConfig)
	})
}

// Disconnect takes a container off a network.
func (d *Daemon) Disconnect(ref string, opts network.DisconnectOptions) error {
	return d.rewire(ref, opts.Container, events.ActionDisconnect, func(c *box, n *networkRecord) error {
		if _, on := c.Networks[n.Name]; !on {
			return forbidden("container %s is not connected to the network %s", c.ID, n.Name)
		}
		delete(c.Networks, n.Name)
		return nil
	})
}

// rewire makes a change to a container's networks, whole or not at all.
func (d *Daemon) rewire(networkRef, ref string, action events.Action, change func(*box, *networkRecord) error) error {
	var n *networkRecord
	var undo func()
	return d.operate(ref, func(c *box) (err error) {
		if n, err = d.lookupNetwork(networkRef); err != nil {
			return err
		} else if n.Name == network.NetworkHost {
			return forbidden("container cannot be disconnected from host network or connected to host network")
		}
		networks, leases := maps.Clone(c.Networks), c.Leases
		undo = func() {
			if c.Networks = networks; c.status.Running {
				c.Leases = leases
			}
		}
		if err = change(c, n); err == nil && c.status.Running {
			err = d.leaseAll(c)
		}
		if err != nil {
			undo()
		}
		return err
	}, func(c *box) error {
		err := d.save(c)
		if err == nil {
			err = d.reconnect(c)
		}
		if err != nil {
			d.update(c, undo)
			return errors.Join(err, d.save(c), d.reconnect(c))
		}
		d.emitNetwork(n, action, "container", c.ID)
		return nil
	})
}
