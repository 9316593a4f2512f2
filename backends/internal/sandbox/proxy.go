package sandbox

import (
	"context"
	"fmt"
	"net"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/egress"
	"github.com/belay-run/belay/state/snapshot"
)

// NewProxy returns the proxy for the sandbox with an ID, or nil if it needs none.
func NewProxy(id string, s *snapshot.Settings, options container.Egress) (*egress.Proxy, error) {
	if log := options.Log; log != nil {
		options.Log = func(c container.Connection) {
			c.SandboxID = id
			log(c)
		}
	}
	proxy, err := egress.New(container.Network{Mode: s.Network, Allow: s.Allow}, options)
	if err != nil {
		return nil, invalid("%w", err)
	}
	return proxy, nil
}

// ProxyUse says how one machine is to use a proxy.
type ProxyUse struct {
	Proxy *egress.Proxy
	// Direct lists the hosts that it reaches without the proxy, besides itself.
	Direct []string
	// Env is the machine's variables, as they would be without the proxy.
	Env map[string]string
	// Mounts lists the paths that are shared with the host or with other machines. Nothing is written below them.
	Mounts []string
}

// UseProxy sets the sandbox's programs up for a proxy. It must follow the restoring of files, and come
// before the first scan. What it does stays out of the settings, of snapshots and of exported images.
func (b *Box) UseProxy(ctx context.Context, use ProxyUse) error {
	b.proxyEnv = use.Variables()
	if err := writeOwnFile(ctx, b.machine, fetchFile, 0o644, fetchScript); err != nil {
		return fmt.Errorf("set the sandbox up for the proxy: %w", err)
	}
	if use.Proxy.Certificate() == nil {
		return nil
	}
	b.trust = newTrust(b.machine, use)
	if err := b.trust.install(ctx); err != nil {
		return fmt.Errorf("make the sandbox trust the proxy: %w", err)
	}
	return nil
}

// Serve leads the sandbox's connections to a proxy, for as long as it lives.
func (b *Box) Serve(proxy *egress.Proxy) error {
	wait, err := b.machine.Listen(b.life, proxy.Ports(), func(port int, conn net.Conn) { proxy.Serve(b.life, port, conn) })
	if err != nil {
		return err
	}
	b.users.Go(wait)
	return nil
}

// connect sets up the proxy of a sandbox that is one machine, if it has one.
func (b *Box) connect(ctx context.Context, proxy *egress.Proxy) error {
	if proxy == nil {
		return nil
	}
	if err := b.UseProxy(ctx, ProxyUse{Proxy: proxy, Env: b.settings.Env}); err != nil {
		return err
	}
	return b.Serve(proxy)
}
