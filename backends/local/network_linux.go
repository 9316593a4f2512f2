package local

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/splice"
	"github.com/belay-run/belay/internal/usernet"
)

// inNetwork calls fn in the sandbox's network namespace. Sockets that it makes stay there.
func (m *machine) inNetwork(fn func() error) error {
	namespace, err := os.Open(m.proc.Path() + "/1/ns/net")
	if err != nil {
		return err
	}
	defer namespace.Close()
	return onDisposableThread(func() error {
		if err := unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET); err != nil {
			return os.NewSyscallError("setns", err)
		}
		return fn()
	})
}

func (m *machine) Listen(ctx context.Context, ports []int, handle func(int, net.Conn)) (wait func(), err error) {
	listeners := map[int]net.Listener{}
	err = m.inNetwork(func() error {
		for _, port := range ports {
			listener, err := new(net.ListenConfig).Listen(ctx, "tcp4", "127.0.0.1:"+strconv.Itoa(port))
			if err != nil {
				return err
			}
			listeners[port] = listener
		}
		return nil
	})
	var serving sync.WaitGroup
	for port, listener := range listeners {
		if err != nil {
			err = errors.Join(err, listener.Close())
			continue
		}
		serving.Go(func() { splice.Serve(ctx, listener, func(conn net.Conn) { handle(port, conn) }) })
	}
	return serving.Wait, err
}

// connectToHost gives the sandbox a way out, through this process.
func (m *machine) connectToHost(ctx context.Context) error {
	nameserver, _ := hostResolver()
	var link *usernet.Link
	err := m.inNetwork(func() (err error) {
		link, err = usernet.Attach(ctx, nameserver)
		return err
	})
	if err != nil {
		return unavailable("network: full: %w", err)
	}
	ctx, m.disconnect = context.WithCancel(context.WithoutCancel(ctx))
	m.drains.Go(func() { link.Serve(ctx) })
	return nil
}

// hostResolver returns the host's first name server, and its search line.
func hostResolver() (nameserver netip.Addr, search string) {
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

func resolvConf(mode container.NetworkMode) string {
	if mode != container.NetworkFull {
		return ""
	}
	_, search := hostResolver()
	return fmt.Sprintf("nameserver %s\n%s", usernet.DNS, search)
}
