package local_test

import (
	"os"
	"testing"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
)

func TestPingOverTheFullNetwork(t *testing.T) {
	if !playsHost(t) {
		return
	}
	b := storeBackend(t)
	h := create(t, b, container.ContainerSpec{
		Image: testbed.BusyboxLayout(t), Sudo: true, Network: container.Network{Mode: container.NetworkFull},
	})
	const ping = "ping -q -A -c 3 -w 30 -s 2000 " + address
	// In a new network namespace no group has ping sockets, so the first goes through a raw one.
	testbed.Contains(t, testbed.Sh(t, b, h, ping), "3 packets received")
	testbed.Check(t, os.WriteFile("/proc/sys/net/ipv4/ping_group_range", []byte("0 0"), 0))
	testbed.Contains(t, testbed.Sh(t, b, h, ping), "3 packets received")
}
