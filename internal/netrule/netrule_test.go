package netrule_test

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/netrule"
	"github.com/belay-run/belay/internal/testbed"
)

func rules(t *testing.T, entries ...string) netrule.Rules {
	t.Helper()
	parsed, err := netrule.ParseAll(entries)
	testbed.Check(t, err)
	return parsed
}

// matches takes a destination as host:port, and treats its name as the proxy does.
func matches(t *testing.T, list netrule.Rules, destination string) bool {
	t.Helper()
	host, portText, err := net.SplitHostPort(destination)
	testbed.Check(t, err)
	port, err := strconv.Atoi(portText)
	testbed.Check(t, err)
	return list.Match(netrule.Normalize(host), port)
}

func TestMatch(t *testing.T) {
	for _, test := range []struct{ entry, allowed, refused string }{
		{entry: "example.com", allowed: "example.com:80 example.com:443 EXAMPLE.com.:443",
			refused: "example.com:22 a.example.com:443 notexample.com:443 example.com.evil.test:443 :443"},
		{entry: "Example.COM.", allowed: "example.com:443", refused: "example.co:443"},
		{entry: "*.example.com", allowed: "a.example.com:443 a.b.example.com:80", refused: "example.com:443 aexample.com:443"},
		{entry: "example.com:8443", allowed: "example.com:8443", refused: "example.com:443 example.com:80"},
		{entry: "example.com:*", allowed: "example.com:1 example.com:65535", refused: "a.example.com:1"},
		{entry: "my_service-1", allowed: "my_service-1:80", refused: "my_service-10:80"},
		{entry: "*", allowed: "example.com:443 8.8.8.8:80 [2606:4700::1]:443", refused: "example.com:22"},
		{entry: "*.1", allowed: "a.1:80", refused: "10.0.0.1:80"},
		{entry: "10.0.0.5", allowed: "10.0.0.5:80 [::ffff:10.0.0.5]:443", refused: "10.0.0.50:80 10.0.0.5:22 10.0.0.5.test:80"},
		{entry: "10.1.2.3/16:5432", allowed: "10.1.0.0:5432 10.1.255.255:5432", refused: "10.2.0.0:5432 10.1.0.0:443"},
		{entry: "::ffff:10.0.0.5", allowed: "10.0.0.5:80", refused: "10.0.0.6:80"},
		{entry: "::ffff:10.0.0.0/104", allowed: "10.9.9.9:80 [::ffff:10.9.9.9]:80", refused: "11.0.0.0:80"},
		{entry: "[::1]:80", allowed: "[::1]:80 [0:0::1]:80", refused: "[::1]:443 127.0.0.1:80"},
		{entry: "[::1]", allowed: "[::1]:80", refused: "[::1]:22"},
		{entry: "[fd00::/8]:*", allowed: "[fd12::1]:22", refused: "[fc00::1]:22"},
		{entry: "::/0", allowed: "[fd12::1]:80", refused: "10.0.0.1:80 [::ffff:10.0.0.1]:80 example.com:80"},
		{entry: "localhost:11434", allowed: "localhost:11434 127.0.0.9:11434 [::1]:11434", refused: "localhost:80 10.0.0.1:11434"},
	} {
		list := rules(t, test.entry)
		for destination := range strings.FieldsSeq(test.allowed) {
			testbed.Equal(t, test.entry+" allows "+destination, matches(t, list, destination), true)
		}
		for destination := range strings.FieldsSeq(test.refused) {
			testbed.Equal(t, test.entry+" allows "+destination, matches(t, list, destination), false)
		}
	}
	testbed.Equal(t, "an empty list allows something", matches(t, nil, "example.com:443"), false)
}

func TestParseRefuses(t *testing.T) {
	for want, entries := range map[string][]string{
		"must be from 1 to 65535": {"a.test:0", "a.test:65536", "a.test:-1", "a.test:", "a.test:https", "a.test:80/path"},
		"is not a host": {
			"", " ", ".", ":80", "https://a.test", "https://a.test:443", "a.test/path", "me@a.test", "a.test, b.test", "a.test\n",
			"*a.test", "a.*.test", "*.*.test", ".a.test", "10.0.0.0/33", "10.0.*.*", "[a.test]", "[::1", "bücher.test",
		},
	} {
		for _, entry := range entries {
			_, err := netrule.ParseAll([]string{"good.test", entry})
			testbed.Contains(t, fmt.Sprint(err), want, strconv.Quote(entry))
		}
	}
}

// A name that resolves to a private address is refused unless Lists says yes, so no wildcard may make it say so.
func TestOnlyAddressesAndLocalhostListAnAddress(t *testing.T) {
	list := rules(t, "*", "*:*", "*.localhost", "example.com")
	for _, addr := range []string{"127.0.0.1", "10.0.0.1", "::1", "8.8.8.8"} {
		testbed.Equal(t, addr+" is listed", list.Lists(netip.MustParseAddr(addr), 443), false)
	}
}

func TestLoopback(t *testing.T) {
	list := rules(t, "localhost:1", "127.0.0.2:2", "[::1]:3", "localhost", "localhost:*", "127.0.0.0/8:4", "10.0.0.1:5", "a.test:6")
	testbed.Equal(t, "ports", fmt.Sprint(list.Loopback()), "map[1:localhost 2:127.0.0.2 3:::1]")
}

func TestPublic(t *testing.T) {
	const public = "8.8.8.8 100.63.255.255 100.128.0.0 172.32.0.0 198.20.0.0 223.255.255.255 2606:4700::1 ::ffff:8.8.8.8 64:ff9b::808:808"
	const others = `0.0.0.0 0.1.2.3 127.0.0.1 10.0.0.1 172.16.0.1 172.31.255.255 192.168.0.1 169.254.1.1 100.64.0.1 192.0.0.1
		198.18.0.1 224.0.0.1 240.0.0.1 255.255.255.255 :: ::1 ::8.8.8.8 fe80::1 fe80::1%eth0 fec0::1%eth0 fd00::1 ff02::1
		2002:a00:1:: 64:ff9b:1::1`
	for addr := range strings.FieldsSeq(public) {
		testbed.Equal(t, addr+" is public", netrule.Public(netip.MustParseAddr(addr)), true)
	}
	for addr := range strings.FieldsSeq(others) {
		testbed.Equal(t, addr+" is public", netrule.Public(netip.MustParseAddr(addr)), false)
	}
}

// Writing an IPv4 address as one of IPv6 changes no verdict, and a range matches by its leading bits.
func TestRandomAddresses(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	address := func(n uint32) netip.Addr {
		return netip.AddrFrom4([4]byte{byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)})
	}
	for range 2000 {
		base, bits, flipped := random.Uint32(), random.IntN(33), random.IntN(32)
		addr := address(base ^ 1<<(31-flipped))
		entry := fmt.Sprint(address(base), "/", bits)
		for _, host := range []string{addr.String(), "::ffff:" + addr.String()} {
			testbed.Equal(t, entry+" allows "+host, rules(t, entry).Match(host, 443), flipped >= bits)
		}
		for _, prefix := range []string{"::ffff:", "64:ff9b::"} {
			other := netip.MustParseAddr(prefix + addr.String())
			testbed.Equal(t, other.String()+" is public", netrule.Public(other), netrule.Public(addr))
		}
	}
}
