// Package netrule matches network destinations against the entries of an allowlist.
package netrule

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// Rule is a name, "*.name", an address or a CIDR range, with an optional ":port" or ":*".
type Rule struct {
	name   string
	prefix netip.Prefix
	// port is 0 for 80 and 443, and -1 for any.
	port int
}

var namePattern = regexp.MustCompile(`^(\*|(\*\.)?[a-z0-9_]([a-z0-9_-]*\.)*[a-z0-9_-]*)$`)

// Parse reads one entry.
func Parse(text string) (Rule, error) {
	var r Rule
	host := text
	if h, port, err := net.SplitHostPort(text); err == nil && !strings.Contains(text, "://") {
		host = h
		if r.port, err = strconv.Atoi(port); port == "*" {
			r.port = -1
		} else if err != nil || r.port < 1 || r.port > 65535 {
			return r, fmt.Errorf("the port of %q must be from 1 to 65535, or *", text)
		}
	}
	r.prefix = parseRange(host)
	if r.prefix.IsValid() {
		return r, nil
	}
	r.name = Normalize(host)
	if !namePattern.MatchString(r.name) {
		return r, fmt.Errorf("%q is not a host; write example.com, *.example.com, example.com:8443 or 10.0.0.0/8:5432, with no scheme or path", text)
	}
	return r, nil
}

// parseRange reads an address or a CIDR range, which may be in brackets. For other text, its result is not valid.
func parseRange(text string) netip.Prefix {
	if strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]") {
		text = text[1 : len(text)-1]
	}
	if addr, err := netip.ParseAddr(text); err == nil {
		return netip.PrefixFrom(addr.Unmap(), addr.Unmap().BitLen())
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		return netip.Prefix{}
	}
	// Addresses are compared in their IPv4 form, if they have one.
	const mappingBits = 96
	if prefix.Addr().Is4In6() && prefix.Bits() >= mappingBits {
		return netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-mappingBits)
	}
	return prefix
}

// Normalize returns the form of a name that rules compare.
func Normalize(name string) string { return strings.TrimSuffix(strings.ToLower(name), ".") }

func (r Rule) hasPort(port int) bool {
	return r.port == port || r.port == -1 || r.port == 0 && (port == 80 || port == 443)
}

// Rules is a list of entries.
type Rules []Rule

// ParseAll reads a list.
func ParseAll(texts []string) (rules Rules, err error) {
	rules = make(Rules, len(texts))
	for i, text := range texts {
		if rules[i], err = Parse(text); err != nil {
			return nil, err
		}
	}
	return rules, nil
}

// Match reports whether a host, as a program named it, is listed.
func (rules Rules) Match(host string, port int) bool {
	if addr, err := netip.ParseAddr(host); err == nil && rules.Lists(addr, port) {
		return true
	} else if err == nil {
		host = "" // only * matches it
	}
	return slices.ContainsFunc(rules, func(r Rule) bool {
		suffix, wild := strings.CutPrefix(r.name, "*")
		return r.name != "" && r.hasPort(port) && (r.name == host || wild && strings.HasSuffix(host, suffix))
	})
}

// Lists reports whether an address itself is listed. The name localhost lists the loopback addresses.
func (rules Rules) Lists(addr netip.Addr, port int) bool {
	addr = addr.Unmap()
	return slices.ContainsFunc(rules, func(r Rule) bool {
		return r.hasPort(port) && (r.prefix.Contains(addr) || r.name == "localhost" && addr.IsLoopback())
	})
}

// Loopback maps each port that is listed for one of the host's loopback addresses to the host that it is listed with.
func (rules Rules) Loopback() map[int]string {
	ports := map[int]string{}
	for _, r := range rules {
		switch {
		case r.port <= 0:
		case r.name == "localhost":
			ports[r.port] = r.name
		case r.prefix.IsSingleIP() && r.prefix.Addr().IsLoopback():
			ports[r.port] = r.prefix.Addr().String()
		}
	}
	return ports
}

var notPublic = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"), netip.MustParsePrefix("100.64.0.0/10"), netip.MustParsePrefix("192.0.0.0/24"),
	netip.MustParsePrefix("198.18.0.0/15"), netip.MustParsePrefix("240.0.0.0/4"), netip.MustParsePrefix("::/96"),
	netip.MustParsePrefix("64:ff9b:1::/48"), netip.MustParsePrefix("2002::/16"), netip.MustParsePrefix("fec0::/10"),
}

var nat64 = netip.MustParsePrefix("64:ff9b::/96")

// Public reports whether an address is out on the Internet: not loopback, private, link-local or reserved.
func Public(addr netip.Addr) bool {
	if addr = addr.Unmap().WithZone(""); nat64.Contains(addr) {
		addr = netip.AddrFrom4([4]byte(addr.AsSlice()[12:]))
	}
	return addr.IsGlobalUnicast() && !addr.IsPrivate() && !slices.ContainsFunc(notPublic, func(p netip.Prefix) bool { return p.Contains(addr) })
}
