package daemon

import (
	"cmp"
	"context"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/docker/docker/api/types/events"
	"github.com/docker/docker/api/types/filters"
	"github.com/docker/docker/api/types/network"
	"github.com/opencontainers/go-digest"
)

// networkRecord is a stored format. It never changes.
type networkRecord struct {
	ID      string                `json:"id"`
	Name    string                `json:"name"`
	Created time.Time             `json:"created"`
	Options network.CreateOptions `json:"options"`
	// Subnet is not valid for host and none. Range is the part of it that is handed out.
	Subnet   netip.Prefix `json:"subnet"`
	Range    netip.Prefix `json:"range"`
	Gateway  netip.Addr   `json:"gateway"`
	Reserved []netip.Addr `json:"reserved,omitempty"`

	builtin bool
}

func (n *networkRecord) whole() bool {
	return len(n.ID) == 64 && n.Subnet.IsValid() && n.Range.IsValid()
}

var (
	defaultSubnet = netip.MustParsePrefix("172.17.0.0/16")
	// The subnets of other networks are taken from pool, past the default one.
	pool = netip.MustParsePrefix("172.16.0.0/12")
)

const subnetBits = 22

func builtinNetworks() map[string]*networkRecord {
	all := map[string]*networkRecord{}
	for name, driver := range map[string]string{network.NetworkBridge: "bridge", network.NetworkHost: "host", network.NetworkNone: "null"} {
		n := &networkRecord{ID: digest.FromString(name).Encoded(), Name: name, Created: time.Now().UTC(), Options: network.CreateOptions{Driver: driver}, builtin: true}
		if all[n.ID] = n; name == network.NetworkBridge {
			n.Subnet, n.Range, n.Gateway = defaultSubnet, defaultSubnet, defaultSubnet.Addr().Next()
		}
	}
	return all
}

// lookupNetwork finds one by its ID, its name, or the start of its ID. The caller holds mu.
func (d *Daemon) lookupNetwork(ref string) (*networkRecord, error) {
	for _, n := range d.networks {
		if n.Name == ref && d.networks[ref] == nil {
			return n, nil
		}
	}
	switch found := withPrefix(d.networks, ref); len(found) {
	case 0:
		return nil, notFound("network %s not found", ref)
	case 1:
		return found[0], nil
	}
	return nil, invalid("network %s is ambiguous: several IDs start so", ref)
}

// networkName returns ref itself for a network that does not exist yet. The caller holds mu.
func (d *Daemon) networkName(ref string) string {
	if n, err := d.lookupNetwork(ref); err == nil {
		return n.Name
	}
	if ref == network.NetworkDefault {
		return network.NetworkBridge
	}
	return ref
}

// CreateNetwork makes a bridge network.
func (d *Daemon) CreateNetwork(req network.CreateRequest) (*network.CreateResponse, error) {
	n := &networkRecord{ID: newID(), Name: req.Name, Created: time.Now().UTC(), Options: req.CreateOptions}
	n.Options.Driver = cmp.Or(req.Driver, "bridge")
	ipam := cmp.Or(req.IPAM, new(network.IPAM))
	switch {
	case strings.TrimSpace(n.Name) == "":
		return nil, invalid("a network needs a name")
	case n.Options.Driver != "bridge" || cmp.Or(ipam.Driver, "default") != "default":
		return nil, unsupported("belay has only bridge networks, with the default IPAM driver")
	case req.EnableIPv6 != nil && *req.EnableIPv6 || req.EnableIPv4 != nil && !*req.EnableIPv4 || len(ipam.Config) > 1:
		return nil, unsupported("a network has one IPv4 subnet in belay, and no IPv6")
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if other, _ := d.lookupNetwork(n.Name); n.Name == network.NetworkDefault || other != nil && other.Name == n.Name && other.builtin {
		return nil, forbidden("operation is not permitted on predefined %s network", n.Name)
	} else if other != nil && other.Name == n.Name {
		return nil, conflict("network with name %s already exists", n.Name)
	}
	if err := d.assignSubnet(n, append(ipam.Config, network.IPAMConfig{})[0]); err != nil {
		return nil, err
	}
	if err := save(d.records, networkKind, n.ID, n); err != nil {
		return nil, err
	}
	d.networks[n.ID] = n
	d.emitNetwork(n, events.ActionCreate)
	return &network.CreateResponse{ID: n.ID}, nil
}

func (d *Daemon) emitNetwork(n *networkRecord, action events.Action, attributes ...string) {
	d.events.publish(events.NetworkEventType, action, n.ID, nil, append(attributes, "name", n.Name, "type", n.Options.Driver)...)
}

// assignSubnet is called with mu held.
func (d *Daemon) assignSubnet(n *networkRecord, asked network.IPAMConfig) (err error) {
	taken := func(subnet netip.Prefix) bool {
		return slices.ContainsFunc(slices.Collect(maps.Values(d.networks)), func(other *networkRecord) bool { return other.Subnet.Overlaps(subnet) })
	}
	if asked.Subnet == "" {
		n.Subnet = defaultSubnet
		for taken(n.Subnet) {
			n.Subnet = netip.PrefixFrom(lastOf(n.Subnet).Next(), subnetBits)
		}
		if !pool.Overlaps(n.Subnet) {
			return forbidden("all predefined address pools have been fully subnetted; remove a network, or give this one a subnet")
		}
	} else if n.Subnet, err = netip.ParsePrefix(asked.Subnet); err != nil || !n.Subnet.Addr().Is4() || n.Subnet != n.Subnet.Masked() || n.Subnet.Bits() > 30 {
		return invalid("invalid subnet %q; write an IPv4 one such as 10.1.0.0/24", asked.Subnet)
	} else if taken(n.Subnet) {
		return forbidden("invalid pool request: Pool overlaps with other one on this address space")
	}
	n.Range, _ = netip.ParsePrefix(cmp.Or(asked.IPRange, n.Subnet.String())) // what is not valid is in no subnet
	n.Gateway, _ = netip.ParseAddr(cmp.Or(asked.Gateway, n.Subnet.Addr().Next().String()))
	for _, text := range asked.AuxAddress {
		address, _ := netip.ParseAddr(text)
		n.Reserved = append(n.Reserved, address)
	}
	outside := func(address netip.Addr) bool { return !n.Subnet.Contains(address) }
	if n.Range = n.Range.Masked(); n.Range.Bits() < n.Subnet.Bits() || outside(n.Range.Addr()) || outside(n.Gateway) || slices.ContainsFunc(n.Reserved, outside) {
		return invalid("a network's IP range, gateway and auxiliary addresses must be in its subnet, %s", n.Subnet)
	}
	return nil
}

func lastOf(subnet netip.Prefix) netip.Addr {
	address := subnet.Addr().As4()
	for bit := subnet.Bits(); bit < 32; bit++ {
		address[bit/8] |= 0x80 >> (bit % 8)
	}
	return netip.AddrFrom4(address)
}

// describeNetwork is called with mu held.
func (d *Daemon) describeNetwork(n *networkRecord) network.Inspect {
	o := &n.Options
	found := network.Inspect{
		ID: n.ID, Name: n.Name, Created: n.Created, Scope: "local", Driver: o.Driver, EnableIPv4: true, Internal: o.Internal, Attachable: o.Attachable,
		IPAM: network.IPAM{Driver: "default", Config: []network.IPAMConfig{}}, Containers: map[string]network.EndpointResource{},
		Options: map[string]string{}, Labels: map[string]string{},
	}
	maps.Copy(found.Options, o.Options)
	maps.Copy(found.Labels, o.Labels)
	if n.Subnet.IsValid() {
		config := slices.Concat(cmp.Or(o.IPAM, new(network.IPAM)).Config, []network.IPAMConfig{{}})[0]
		config.Subnet, config.Gateway = n.Subnet.String(), n.Gateway.String()
		found.IPAM.Config = append(found.IPAM.Config, config)
	}
	for id, c := range d.boxes {
		if l, on := c.Leases[n.Name]; on {
			found.Containers[id] = network.EndpointResource{Name: c.Name, EndpointID: l.EndpointID, MacAddress: l.MAC, IPv4Address: l.Address.String()}
		}
	}
	return found
}

// InspectNetwork describes a network, with its running containers.
func (d *Daemon) InspectNetwork(ref string) (network.Inspect, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	n, err := d.lookupNetwork(ref)
	if err != nil {
		return network.Inspect{}, err
	}
	return d.describeNetwork(n), nil
}

// Networks lists networks by name.
func (d *Daemon) Networks(args filters.Args) ([]network.Inspect, error) {
	matches, err := compile(args, func(n *networkRecord) map[string]string { return n.Options.Labels }, map[string]filter[*networkRecord]{
		"name":     pattern(func(n *networkRecord) string { return n.Name }),
		"id":       pattern(func(n *networkRecord) string { return n.ID }),
		"driver":   where(func(n *networkRecord, driver string) bool { return n.Options.Driver == driver }),
		"scope":    where(func(_ *networkRecord, scope string) bool { return scope == "local" }),
		"type":     among("type", func(n *networkRecord) string { return map[bool]string{true: "builtin", false: "custom"}[n.builtin] }, "builtin", "custom"),
		"dangling": flag("dangling", func(n *networkRecord) bool { return !n.builtin && len(d.describeNetwork(n).Containers) == 0 }),
	})
	if err != nil {
		return nil, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	list := []network.Inspect{}
	for _, n := range d.networks {
		if matches(n) {
			list = append(list, d.describeNetwork(n))
		}
	}
	slices.SortFunc(list, func(a, b network.Inspect) int { return strings.Compare(a.Name, b.Name) })
	return list, nil
}

// RemoveNetwork deletes one that no running container is on.
func (d *Daemon) RemoveNetwork(ctx context.Context, ref string) error {
	n, err := d.dropNetwork(ref)
	if err != nil {
		return err
	}
	return d.Runtime.RemoveNetwork(context.WithoutCancel(ctx), n.ID)
}

func (d *Daemon) dropNetwork(ref string) (*networkRecord, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	n, err := d.lookupNetwork(ref)
	switch {
	case err != nil:
		return nil, err
	case n.builtin:
		return nil, forbidden("%s is a pre-defined network and cannot be removed", n.Name)
	case len(d.describeNetwork(n).Containers) > 0:
		return nil, forbidden("error while removing network: network %s id %s has active endpoints", n.Name, n.ID)
	}
	if err := d.records.remove(networkKind, n.ID); err != nil {
		return nil, err
	}
	delete(d.networks, n.ID)
	d.emitNetwork(n, events.ActionDestroy)
	return n, nil
}
