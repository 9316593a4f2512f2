package bridge

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/dns/dnsmessage"
	"golang.org/x/net/netutil"

	"github.com/belay-run/belay/internal/splice"
	"github.com/belay-run/belay/internal/usernet"
)

// Nameserver is where each host that is on a network finds one, as in Docker.
const Nameserver = "127.0.0.11"

const (
	queryTimeout = 5 * time.Second
	// maxQueries bounds what one container can have this process wait for.
	maxQueries = 256
)

func (h *Host) serveNames() error {
	return h.inside.do(func() error {
		var config net.ListenConfig
		datagrams, err := config.ListenPacket(h.life, "udp4", Nameserver+":53")
		if err != nil {
			return err
		}
		context.AfterFunc(h.life, func() { _ = datagrams.Close() })
		streams, err := config.Listen(h.life, "tcp4", Nameserver+":53")
		if err != nil {
			return err
		}
		go h.answerDatagrams(datagrams)
		go splice.Serve(h.life, netutil.LimitListener(streams, maxQueries), h.answerStream)
		return nil
	})
}

func (h *Host) answerDatagrams(conn net.PacketConn) {
	for slots := make(chan struct{}, maxQueries); ; {
		query := make([]byte, 1500)
		n, from, err := conn.ReadFrom(query)
		if err != nil {
			return
		}
		slots <- struct{}{}
		go func() {
			defer func() { <-slots }()
			if reply := h.answer("udp", query[:n]); reply != nil {
				_, _ = conn.WriteTo(reply, from) // it asks again
			}
		}()
	}
}

func (h *Host) answerStream(conn net.Conn) {
	for {
		_ = conn.SetDeadline(time.Now().Add(2 * queryTimeout))
		query, err := readFramed(conn)
		if err != nil {
			return
		}
		_, _ = conn.Write(framed(h.answer("tcp", query))) // the next read fails too
	}
}

func framed(message []byte) []byte {
	return append(binary.BigEndian.AppendUint16(nil, uint16(len(message))), message...)
}

func readFramed(r io.Reader) ([]byte, error) {
	var length uint16
	if err := binary.Read(r, binary.BigEndian, &length); err != nil {
		return nil, err
	}
	message := make([]byte, length)
	_, err := io.ReadFull(r, message)
	return message, err
}

// answer returns nil for what is not a query.
func (h *Host) answer(protocol string, query []byte) []byte {
	var m dnsmessage.Message
	if m.Unpack(query) != nil || len(m.Questions) != 1 {
		return nil
	}
	question := m.Questions[0]
	found, mayAsk := h.lookUp(strings.TrimSuffix(question.Name.String(), "."))
	m.Response, m.RecursionAvailable, m.Answers, m.Authorities, m.Additionals = true, true, nil, nil, nil
	if len(found) == 0 {
		if m.RCode = dnsmessage.RCodeNameError; mayAsk {
			if reply := h.forward(protocol, query); reply != nil {
				return reply
			}
			m.RCode = dnsmessage.RCodeServerFailure
		}
	}
	for _, addr := range found[:min(len(found), 25)] { // as many as fit a datagram
		if question.Type == dnsmessage.TypeA {
			m.Answers = append(m.Answers, dnsmessage.Resource{
				Header: dnsmessage.ResourceHeader{Name: question.Name, Class: dnsmessage.ClassINET, TTL: 10}, Body: &dnsmessage.AResource{A: addr.As4()},
			})
		}
	}
	reply, _ := m.Pack() // nil for a name that cannot be written back
	return reply
}

// lookUp finds a name on the first of the host's networks that has it. Only a host with a way out may ask others.
func (h *Host) lookUp(name string) (found []netip.Addr, mayAsk bool) {
	h.fabric.mu.Lock()
	defer h.fabric.mu.Unlock()
	for _, p := range h.plugs {
		for _, member := range p.network.members {
			if slices.ContainsFunc(member.Names, func(theirs string) bool { return strings.EqualFold(theirs, name) }) {
				found = append(found, member.Address.Addr())
			}
		}
		if len(found) > 0 {
			break
		}
	}
	_, mayAsk = h.wayOut()
	return found, mayAsk
}

func (h *Host) forward(protocol string, query []byte) []byte {
	// To the container, loopback is its own.
	servers := slices.DeleteFunc(slices.Clone(h.nameservers), netip.Addr.IsLoopback)
	if len(h.nameservers) == 0 {
		own, _ := usernet.HostResolver()
		servers = append(servers, own)
	}
	for _, server := range servers {
		if reply, err := ask(h.life, protocol, server, query); err == nil {
			return reply
		}
	}
	return nil
}

func ask(ctx context.Context, protocol string, server netip.Addr, query []byte) ([]byte, error) {
	conn, err := (&net.Dialer{Timeout: queryTimeout}).DialContext(ctx, protocol, netip.AddrPortFrom(server, 53).String())
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(queryTimeout))
	if protocol == "tcp" {
		_, _ = conn.Write(framed(query)) // the read fails too
		return readFramed(conn)
	}
	_, _ = conn.Write(query)
	reply := make([]byte, 4096)
	n, err := conn.Read(reply)
	return reply[:n], err
}
