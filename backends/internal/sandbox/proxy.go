package sandbox

import (
	"bytes"
	"context"
	"net"
	"os"
	"strconv"
	"strings"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/egress"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/state/snapshot"
)

// trustFile holds the usual certificate authorities and the proxy's.
const trustFile = container.ScratchDir + "/ca-certificates.crt"

var usualTrustFiles = []string{"/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"}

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

// ProxyEnv returns the variables that lead programs to a proxy, but for the names in direct.
func ProxyEnv(proxy *egress.Proxy, direct ...string) map[string]string {
	if proxy == nil {
		return nil
	}
	env := map[string]string{"NODE_USE_ENV_PROXY": "1"}
	address := "http://127.0.0.1:" + strconv.Itoa(egress.Port)
	for name, value := range map[string]string{
		"http_proxy": address, "https_proxy": address, "no_proxy": strings.Join(append([]string{"localhost", "127.0.0.1", "::1", Hostname}, direct...), ","),
	} {
		env[name], env[strings.ToUpper(name)] = value, value
	}
	if proxy.Certificate() != nil {
		for _, name := range []string{"SSL_CERT_FILE", "CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE", "NODE_EXTRA_CA_CERTS", "GIT_SSL_CAINFO"} {
			env[name] = trustFile
		}
	}
	return env
}

// Trust has the sandbox trust a proxy's certificates, if it issues any.
func (b *Box) Trust(ctx context.Context, proxy *egress.Proxy) error {
	own := proxy.Certificate()
	if own == nil {
		return nil
	}
	var bundle []byte
	// The image's list, or the host's for an image that is yet to install one.
	for _, read := range []func(string) ([]byte, error){
		func(p string) ([]byte, error) { return readFile(ctx, b.machine, p, 8<<20) }, os.ReadFile,
	} {
		for _, p := range usualTrustFiles {
			if len(bundle) == 0 {
				bundle, _ = read(p) // most are absent
			}
		}
	}
	bundle = append(append(bundle, '\n'), own...)
	return b.machine.CopyIn(ctx, fstree.Owner{}, func(sink fstree.Sink) error {
		e := fstree.Entry{Path: fstree.Rel(trustFile), Meta: newMeta(fstree.File, 0o644)}
		e.Size = int64(len(bundle))
		return sink(e, bytes.NewReader(bundle))
	})
}

// Serve leads the sandbox's connections to a proxy, for as long as it lives.
func (b *Box) Serve(proxy *egress.Proxy) error {
	wait, err := b.machine.Listen(b.life, proxy.Ports(), func(port int, conn net.Conn) { proxy.Serve(b.life, port, conn) })
	if err == nil {
		b.users.Go(wait)
	}
	return err
}

// connect sets up the proxy of a sandbox that is one machine. Its variables are
// kept out of the settings, and so out of snapshots and exported images.
func (b *Box) connect(ctx context.Context, id string, options container.Egress) error {
	proxy, err := NewProxy(id, &b.settings, options)
	if proxy == nil {
		return err
	}
	b.proxyEnv = ProxyEnv(proxy)
	if err := b.Trust(ctx, proxy); err != nil {
		return err
	}
	return b.Serve(proxy)
}
