package daemon

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/go-connections/nat"
	"github.com/docker/go-units"
)

// List returns containers, newest first.
func (d *Daemon) List(opts container.ListOptions) ([]container.Summary, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	matches, err := d.containerFilter(opts.Filters)
	if err != nil {
		return nil, err
	}
	all := opts.All || opts.Limit > 0 || opts.Filters.Contains("status")
	list := []container.Summary{}
	for _, c := range d.newestFirst() {
		if (all || c.active()) && matches(c) && (opts.Limit <= 0 || len(list) < opts.Limit) {
			list = append(list, d.summaryOf(c))
		}
	}
	return list, nil
}

func (d *Daemon) summaryOf(c *box) container.Summary {
	command := argv(c.Config)
	for i, arg := range command {
		if i > 0 && strings.Contains(arg, " ") {
			command[i] = "'" + arg + "'"
		}
	}
	s := container.Summary{
		ID: c.ID, Names: []string{"/" + c.Name}, Image: c.Config.Image, ImageID: c.ImageID.String(), Command: strings.Join(command, " "),
		Created: c.Created.Unix(), Labels: c.Config.Labels, State: c.state(), Status: statusText(c), Ports: []container.Port{},
		NetworkSettings: &container.NetworkSettingsSummary{Networks: settingsOf(c)}, Mounts: d.mountsOf(c),
	}
	s.HostConfig.NetworkMode = string(c.Host.NetworkMode)
	ports := portMap(c)
	for _, port := range slices.Sorted(maps.Keys(ports)) {
		private := container.Port{PrivatePort: uint16(port.Int()), Type: port.Proto()}
		if len(ports[port]) == 0 {
			s.Ports = append(s.Ports, private)
		}
		for _, binding := range ports[port] {
			private.IP, private.PublicPort = binding.HostIP, uint16(nat.Port(binding.HostPort).Int())
			s.Ports = append(s.Ports, private)
		}
	}
	return s
}

func healthOf(c *box) container.HealthStatus {
	return cmp.Or(c.health, &container.Health{Status: container.NoHealthcheck}).Status
}

func statusText(c *box) string {
	up, ago := "Up "+units.HumanDuration(time.Since(c.status.Started)), ""
	if !c.status.Finished.IsZero() {
		ago = " " + units.HumanDuration(time.Since(c.status.Finished)) + " ago"
	}
	switch c.state() {
	case container.StateRunning:
		return up + map[container.HealthStatus]string{container.Starting: " (health: starting)", container.Healthy: " (healthy)", container.Unhealthy: " (unhealthy)"}[healthOf(c)]
	case container.StatePaused:
		return up + " (Paused)"
	case container.StateRestarting:
		return fmt.Sprintf("Restarting (%d)%s", c.outcome().Code, ago)
	case container.StateExited:
		return fmt.Sprintf("Exited (%d)%s", c.outcome().Code, ago)
	case container.StateRemoving:
		return "Removal In Progress"
	case container.StateDead:
		return "Dead"
	}
	return "Created"
}

// Counts returns how many containers are in each state, and how many images there are.
func (d *Daemon) Counts() (containers map[container.ContainerState]int, images int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	containers = map[container.ContainerState]int{}
	for _, c := range d.boxes {
		containers[c.state()]++
	}
	return containers, len(d.visibleImages())
}
