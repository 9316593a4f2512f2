package daemon

import (
	"slices"
	"strconv"
	"time"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/network"
	"github.com/docker/docker/api/types/storage"
	"github.com/docker/go-connections/nat"
)

// RuntimeName is what the API calls both the runtime and the storage driver.
const RuntimeName = "belay"

// Inspection is a container.InspectResponse that leaves out nothing of the create request.
type Inspection struct {
	container.InspectResponse
	Config, HostConfig object
}

func timestamp(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) }

// Inspect describes a container.
func (d *Daemon) Inspect(ref string) (*Inspection, error) {
	var found container.InspectResponse
	c, err := d.find(ref, func(c *box) error {
		command := argv(c.Config)
		found.ContainerJSONBase = &container.ContainerJSONBase{
			ID: c.ID, Name: "/" + c.Name, Created: timestamp(c.Created), Path: command[0], Args: command[1:], Image: c.ImageID.String(),
			State: stateOf(c), RestartCount: c.Restarts, Platform: "linux", Driver: RuntimeName, GraphDriver: storage.DriverData{Name: RuntimeName},
		}
		for id, e := range d.execs {
			if e.box == c && e.code == nil {
				found.ExecIDs = append(found.ExecIDs, id)
			}
		}
		found.Mounts, found.NetworkSettings = d.mountsOf(c), &container.NetworkSettings{Networks: settingsOf(c)}
		found.NetworkSettings.Ports = portMap(c)
		if e := found.NetworkSettings.Networks[network.NetworkBridge]; e != nil {
			old := &found.NetworkSettings.DefaultNetworkSettings
			old.EndpointID, old.Gateway, old.IPAddress, old.IPPrefixLen, old.MacAddress = e.EndpointID, e.Gateway, e.IPAddress, e.IPPrefixLen, e.MacAddress //nolint:staticcheck // as above
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return &Inspection{found, objectOf(c.Config).with(c.Extra.Config), objectOf(c.Host).with(c.Extra.Host)}, nil
}

func stateOf(c *box) *container.State {
	result := c.outcome()
	state := &container.State{
		Status: c.state(), Running: c.active(), Paused: c.status.Paused, Restarting: c.restarting, Dead: c.state() == container.StateDead,
		OOMKilled: c.status.OOMKilled, Pid: c.status.Pid, ExitCode: result.Code, Error: result.Error,
		StartedAt: timestamp(c.status.Started), FinishedAt: timestamp(c.status.Finished),
	}
	if c.health != nil {
		state.Health = new(*c.health)
	}
	return state
}

// portMap has each port of a running container, with where it is published.
func portMap(c *box) nat.PortMap {
	ports := nat.PortMap{}
	if c.status.Running && len(c.Leases) > 0 {
		for port := range c.Config.ExposedPorts {
			ports[nat.Port(port.Port()+"/"+port.Proto())] = nil
		}
	}
	for _, p := range c.status.Ports {
		port := nat.Port(strconv.Itoa(int(p.Number)) + "/" + p.Protocol)
		ports[port] = append(ports[port], nat.PortBinding{HostIP: p.HostIP, HostPort: strconv.Itoa(int(p.HostPort))})
	}
	return ports
}

func settingsOf(c *box) map[string]*network.EndpointSettings {
	all := make(map[string]*network.EndpointSettings, len(c.Networks))
	for name, settings := range c.Networks {
		if l, ok := c.Leases[name]; ok {
			settings.NetworkID, settings.EndpointID, settings.MacAddress, settings.DNSNames = l.NetworkID, l.EndpointID, l.MAC, namesOn(c, name)
			settings.IPAddress, settings.IPPrefixLen = l.Address.Addr().String(), l.Address.Bits()
			if l.Gateway.IsValid() {
				settings.Gateway = l.Gateway.String()
			}
		}
		all[name] = &settings
	}
	return all
}

// namesOn lists what others call a container on a network. The default one has no names.
func namesOn(c *box, networkName string) (names []string) {
	for _, name := range slices.Concat([]string{c.Name}, c.Networks[networkName].Aliases, []string{short(c.ID), c.Config.Hostname}) {
		if networkName != network.NetworkBridge && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}
