package egress_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"strings"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/egress"
	"github.com/belay-run/belay/internal/testbed"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// world is a proxy whose every name and address is a stub that leads to two servers of the test's own.
type world struct {
	client *http.Client

	mu                sync.Mutex
	resolved, dialled []string
	log               []container.Connection
}

func newWorld(t *testing.T, allow []string, names map[string]string, secrets ...container.BoundSecret) *world {
	echo := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		_, password, _ := r.BasicAuth()
		has := func(s string) bool { return strings.Contains(s, "real-value") }
		fmt.Fprintf(w, "%s header=%t query=%t basic=%t body=%t echo=%s",
			r.Host, has(r.Header.Get("X-Key")), has(r.URL.RawQuery), has(password), has(string(body)), r.Header.Get("X-Key"))
	})
	plain, secure := httptest.NewServer(echo), httptest.NewTLSServer(echo)
	w := new(world)
	note := func(list *[]string, entry string) {
		w.mu.Lock()
		defer w.mu.Unlock()
		*list = append(*list, entry)
	}
	proxy, err := egress.New(container.Network{Mode: container.NetworkAllow, Allow: allow}, container.Egress{Secrets: secrets, Log: func(c container.Connection) {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.log = append(w.log, c)
	}})
	testbed.Check(t, err)
	proxy.Resolve = func(_ context.Context, host string) (addrs []netip.Addr, err error) {
		note(&w.resolved, host)
		for text := range strings.FieldsSeq(names[host]) {
			addrs = append(addrs, netip.MustParseAddr(text))
		}
		return addrs, nil
	}
	proxy.Dial = func(ctx context.Context, addr netip.AddrPort) (net.Conn, error) {
		note(&w.dialled, addr.String())
		return new(net.Dialer).DialContext(ctx, "tcp", map[bool]*httptest.Server{true: secure, false: plain}[addr.Port() == 443].Listener.Addr().String())
	}
	proxy.Roots = x509.NewCertPool()
	proxy.Roots.AddCert(secure.Certificate())
	trusted := proxy.Roots.Clone()
	trusted.AppendCertsFromPEM(proxy.Certificate())

	var serving sync.WaitGroup
	w.client = &http.Client{Transport: &http.Transport{
		Proxy: http.ProxyURL(&url.URL{Scheme: "http", Host: "proxy"}), TLSClientConfig: &tls.Config{RootCAs: trusted}, DisableKeepAlives: true,
		DialContext: func(context.Context, string, string) (net.Conn, error) {
			ours, theirs := net.Pipe()
			serving.Go(func() { proxy.Serve(t.Context(), egress.Port, theirs) })
			return ours, nil
		},
	}}
	t.Cleanup(func() { serving.Wait(); plain.Close(); secure.Close() })
	return w
}

// post sends the placeholder everywhere that a request can hold it.
func (w *world) post(t *testing.T, target string) string {
	req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, target+"?key=PLACEHOLDER", strings.NewReader("PLACEHOLDER"))
	testbed.Check(t, err)
	req.Header.Set("X-Key", "PLACEHOLDER")
	req.SetBasicAuth("user", "PLACEHOLDER")
	if req.URL.Scheme == "https" {
		req.Host = "attacker.test"
	}
	response, err := w.client.Do(req)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	testbed.Check(t, err)
	return string(body)
}

func TestDestinations(t *testing.T) {
	const public = "203.0.113.7"
	names := map[string]string{
		"exact.test": public, "a.b.wild.test": public, "ports.test": public, "mixed.wild.test": "10.0.0.1 " + public, "db.wild.test": "10.9.0.5",
		"loop.wild.test": "127.0.0.1", "link.wild.test": "169.254.1.1", "mapped.wild.test": "::ffff:192.168.0.1",
		"nat.wild.test": "64:ff9b::a00:1", "zero.wild.test": "0.0.0.0", "carrier.wild.test": "100.64.0.1", "six.wild.test": "fd00::1",
	}
	for target, dialled := range map[string]string{
		"exact.test": public + ":80", "EXACT.test.": public + ":80", "a.b.wild.test": public + ":80", "ports.test:8080": public + ":8080",
		"mixed.wild.test": public + ":80", "db.wild.test": "10.9.0.5:80", "10.9.0.6": "10.9.0.6:80",
		"exact.test:8080": "", "ports.test": "", "sub.exact.test": "", "wild.test": "", "notwild.test": "", public: "", "10.9.0.6:22": "",
		"loop.wild.test": "", "link.wild.test": "", "mapped.wild.test": "", "nat.wild.test": "", "zero.wild.test": "", "carrier.wild.test": "", "six.wild.test": "",
	} {
		w := newWorld(t, []string{"exact.test", "*.wild.test", "ports.test:8080", "10.9.0.0/16"}, names)
		answer := w.post(t, "http://"+target)
		testbed.Equal(t, target+" dialled", strings.Join(w.dialled, " "), dialled)
		testbed.Equal(t, target+" was told of a refusal", strings.HasPrefix(answer, "belay refused"), dialled == "")
		testbed.Equal(t, target+" is logged", len(w.log) == 1 && w.log[0].Allowed == (dialled != ""), true)
		if strings.Contains(answer, "is not in the sandbox's") && len(w.resolved) > 0 {
			t.Errorf("%s was looked up", target)
		}
	}
}

func TestBoundSecret(t *testing.T) {
	names := map[string]string{"example.com": "203.0.113.7", "other.example.com": "203.0.113.7", "impostor.test": "203.0.113.7"}
	w := newWorld(t, []string{"*"}, names, container.BoundSecret{Placeholder: "PLACEHOLDER", Value: "real-value", Hosts: []string{"example.com", "impostor.test"}})
	const untouched = " header=false query=false basic=false body=false echo=PLACEHOLDER"
	testbed.Equal(t, "its host", w.post(t, "https://example.com"), "example.com header=true query=true basic=true body=false echo=***")
	testbed.Equal(t, "its host, in the clear", w.post(t, "http://example.com"), "example.com"+untouched)
	testbed.Equal(t, "another host", w.post(t, "https://other.example.com"), "attacker.test"+untouched)
	testbed.Contains(t, w.post(t, "https://impostor.test"), "belay cannot reach", "certificate")
}
