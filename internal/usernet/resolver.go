package usernet

import (
	"cmp"
	"net/netip"
	"os"
	"strings"
)

// HostResolver returns the host's first name server, and its search line.
func HostResolver() (nameserver netip.Addr, search string) {
	text, _ := os.ReadFile("/etc/resolv.conf") // without one, resolvers ask loopback
	for line := range strings.Lines(string(text)) {
		switch fields := strings.Fields(line); {
		case len(fields) < 2:
		case fields[0] == "nameserver" && !nameserver.IsValid():
			nameserver, _ = netip.ParseAddr(fields[1])
		case fields[0] == "search":
			search = strings.Join(fields, " ") + "\n"
		}
	}
	return cmp.Or(nameserver, netip.AddrFrom4([4]byte{127, 0, 0, 1})), search
}
