package local

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/backends/local/internal/host"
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
	return host.InNamespace(namespace, unix.CLONE_NEWNET, fn)
}

func (m *machine) Listen(ctx context.Context, ports []int, handle func(int, net.Conn)) (wait func(), err error) {
	var listeners []net.Listener
	err = m.inNetwork(func() error {
		for _, port := range ports {
			listener, err := new(net.ListenConfig).Listen(ctx, "tcp4", "127.0.0.1:"+strconv.Itoa(port))
			if err != nil {
				return err
			}
			listeners = append(listeners, listener)
			// Some programs try only the first address of localhost, which is ::1 wherever the kernel has IPv6.
			listener, err = new(net.ListenConfig).Listen(ctx, "tcp6", "[::1]:"+strconv.Itoa(port))
			if err == nil {
				listeners = append(listeners, listener)
			}
		}
		return nil
	})
	var serving sync.WaitGroup
	for _, listener := range listeners {
		if err != nil {
			err = errors.Join(err, listener.Close())
			continue
		}
		port := listener.Addr().(*net.TCPAddr).Port
		serving.Go(func() { splice.Serve(ctx, listener, func(conn net.Conn) { handle(port, conn) }) })
	}
	return serving.Wait, err
}

// connectToHost gives the sandbox a way out, through this process.
func (m *machine) connectToHost(ctx context.Context) error {
	nameserver, _ := usernet.HostResolver()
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

func resolvConf(mode container.NetworkMode) string {
	if mode != container.NetworkFull {
		return ""
	}
	_, search := usernet.HostResolver()
	return fmt.Sprintf("nameserver %s\n%s", usernet.DNS, search)
}
