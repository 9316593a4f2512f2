package local_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/backends/local/internal/bridge"
	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/lifecycle"
	"github.com/belay-run/belay/internal/testbed"
)

// address is the host's, in the tests that play it.
const address = "192.0.2.1"

// playsHost reports whether the test is in namespaces of its own, where it can play the host and its network.
// If it is not, it is run again there.
func playsHost(t *testing.T) bool {
	const inside = "BELAY_TEST_IN_NAMESPACE"
	if os.Getenv(inside) == "" {
		testbed.Need(t, "the local backend", local.Probe(t.TempDir()))
		testbed.UseInit(t)
		cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
		cmd.Env, cmd.SysProcAttr = append(os.Environ(), inside+"=1"), &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS}
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		return false
	}
	lo, err := netlink.LinkByName("lo")
	testbed.Check(t, err)
	testbed.Check(t, netlink.LinkSetUp(lo))
	testbed.Check(t, netlink.AddrAdd(lo, &netlink.Addr{IPNet: netlink.NewIPNet(net.ParseIP(address))}))
	return true
}

func TestFullNetwork(t *testing.T) {
	if !playsHost(t) {
		return
	}
	dir := t.TempDir()
	testbed.WriteFiles(t, dir, map[string]string{"resolv.conf": "nameserver 127.0.0.1\n"})
	testbed.Check(t, syscall.Mount(dir+"/resolv.conf", "/etc/resolv.conf", "", syscall.MS_BIND, ""))

	var config net.ListenConfig
	dns, err := config.ListenPacket(t.Context(), "udp", "127.0.0.1:53")
	testbed.Check(t, err)
	defer dns.Close()
	go answerEveryName(dns, net.ParseIP(address).To4())

	data := make([]byte, 16<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(data) }))
	testbed.Check(t, server.Listener.Close())
	server.Listener, err = config.Listen(t.Context(), "tcp", ":80")
	testbed.Check(t, err)
	server.Start()
	defer server.Close()

	b := storeBackend(t)
	h := create(t, b, container.ContainerSpec{Image: testbed.BusyboxLayout(t), Network: container.Network{Mode: container.NetworkFull}})
	testbed.Equal(t, "downloads", testbed.Sh(t, b, h, "for i in 1 2 3 4; do wget -qO- http://server.test | sha256sum & done | uniq -c"),
		fmt.Sprintf("4 %x  -", sha256.Sum256(data)))
	testbed.Contains(t, testbed.Sh(t, b, h, "! wget -qO- http://"+address+":81"), "Connection refused")
	testbed.Contains(t, testbed.Sh(t, b, h, "! wget -qO- http://127.0.0.1"), "Connection refused")
}

func TestTrafficForAnotherBridgeDoesNotLeaveTheMachine(t *testing.T) {
	if !playsHost(t) {
		return
	}
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", address+":0")
	testbed.Check(t, err)
	defer listener.Close()

	var fabric bridge.Fabric
	join := func(network, at string) (_ *bridge.Host, leave func()) {
		h, err := fabric.NewHost(nil)
		testbed.Check(t, err)
		own := netip.MustParsePrefix(at)
		testbed.Check(t, h.Connect([]lifecycle.Endpoint{{NetworkID: network, Address: own, Gateway: own.Addr().Next(), MAC: "02:42:00:00:00:02"}}))
		return h, func() { h.Close(); fabric.Remove(network) }
	}
	client, leave := join("front", "198.51.100.1/24")
	defer leave()
	namespace, err := os.Open(client.Path())
	testbed.Check(t, err)
	defer namespace.Close()
	dial := func() error {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", listener.Addr().String())
		if err != nil {
			return err
		}
		return conn.Close()
	}

	testbed.Check(t, host.InNamespace(namespace, syscall.CLONE_NEWNET, dial))
	_, leave = join("back", address+"/24")
	testbed.WantErr(t, host.InNamespace(namespace, syscall.CLONE_NEWNET, dial), syscall.ECONNREFUSED)
	leave()
	testbed.Check(t, host.InNamespace(namespace, syscall.CLONE_NEWNET, dial))
}

// answerEveryName is a name server that has one IPv4 address for everything.
func answerEveryName(conn net.PacketConn, ip net.IP) {
	for buf := make([]byte, 512); ; {
		n, from, err := conn.ReadFrom(buf)
		if err != nil {
			return
		}
		end := 12 + bytes.IndexByte(buf[12:n], 0) + 5 // of the question
		reply := append([]byte{buf[0], buf[1], 0x81, 0x80, 0, 1, 0, 0, 0, 0, 0, 0}, buf[12:end]...)
		if wantsIPv4 := buf[end-3] == 1; wantsIPv4 {
			reply = append(append(reply, 0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4), ip...)
			reply[7] = 1
		}
		_, _ = conn.WriteTo(reply, from)
	}
}
