package integ

import (
	"crypto/rand"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/internal/testbed"
)

// trust makes belay accept a test server's certificate.
func (u *user) trust(server *httptest.Server) {
	testbed.WriteFiles(u, u.dir, map[string]string{"ca.pem": string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))})
	u.env = append(u.env, "SSL_CERT_FILE="+filepath.Join(u.dir, "ca.pem"))
}

func TestAllowlistAndBoundSecrets(t *testing.T) {
	t.Parallel()
	probe := testbed.Program(t, "usr/bin/probe", testbed.Static(t, "internal/testbed/probe"))
	image := testbed.Layout(t, testbed.Image(t, v1.Config{}, testbed.Layer(t, append(testbed.BusyboxFiles(t), probe))))
	for _, c := range []struct{ name, backend, source string }{
		{"local", "local", "image: " + image}, {"docker", "docker", "image: " + image}, {"compose", "docker", "compose: compose.yaml"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			u, key := newUser(t, c.backend), "made-up-"+rand.Text()
			handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				n, _ := io.Copy(io.Discard, r.Body)
				fmt.Fprintln(w, "real key:", r.Header.Get("Authorization") == key, n)
				if r.URL.Path == "/big" {
					_, _ = w.Write(make([]byte, 20<<20))
				}
			})
			bound, other, unlisted := httptest.NewTLSServer(handler), httptest.NewServer(handler), httptest.NewServer(handler)
			defer bound.Close()
			defer other.Close()
			defer unlisted.Close()
			u.trust(bound)
			u.env = append(u.env, "KEY="+key)
			testbed.WriteFiles(t, u.dir, map[string]string{"compose.yaml": "services: {app: {image: " + image + "}}"})
			u.write(fmt.Sprintf(`
version: 1
secrets: [{name: KEY, hosts: [%[2]q]}]
sandboxes: {dev: {%[1]s, network: {allow: [%[2]q, %[3]q]}}}
steps:
  - id: a
    run: |
      env > env.txt
      probe fetch https://%[2]s "$KEY" "$https_proxy" < /dev/null
      head -c 9000000 /dev/zero | probe fetch https://%[2]s "$KEY" ""
      probe fetch http://%[3]s "$KEY" "$http_proxy" < /dev/null
      probe fetch http://%[3]s/big "$KEY" "" < /dev/null | wc -c
      probe fetch http://%[4]s "$KEY" "$http_proxy" < /dev/null
      probe fetch http://%[4]s "$KEY" "" < /dev/null 2>&1 | grep -o 'connection refused'`,
				c.source, bound.Listener.Addr(), other.Listener.Addr(), unlisted.Listener.Addr()))

			refusal := unlisted.Listener.Addr().String() + ": it is not in the sandbox's network.allow"
			testbed.Equal(t, "output", u.belay("run", "w.yaml", "--id", "r", "--backend", c.backend),
				fmt.Sprintf("real key: true 0\nreal key: true 9000000\nreal key: false 0\n%d\nbelay refused the connection to %s\nconnection refused\n", 20<<20+18, refusal))
			log := u.belay("logs", "r", "--network")
			testbed.Equal(t, "connections allowed", strings.Count(log, "a allowed a connection to 127.0.0.1"), 4)
			testbed.Contains(t, log, "a refused a connection to "+refusal)
			testbed.Contains(t, u.belay("cp", "r:a:env.txt", "-"), "KEY=belay-placeholder-")
			testbed.NotStored(t, u.home, key)
		})
	}
}

// Node 18 tries only the first address of localhost.
func TestHostsLoopbackPortAnswersOnEachAddressOfLocalhost(t *testing.T) {
	t.Parallel()
	onEachBackend(t, func(u *user, backend string) {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "answered") }))
		defer server.Close()
		port := server.URL[strings.LastIndex(server.URL, ":")+1:]
		u.write(strings.ReplaceAll(`
version: 1
sandboxes: {dev: {image: IMAGE, network: {allow: ["localhost:PORT"]}}}
steps:
  - id: a
    run: |
      set -e
      unset http_proxy
      wget -qO- http://127.0.0.1:PORT
      if ip addr show lo | grep -q ::1; then wget -qO- 'http://[::1]:PORT'; else echo answered; fi`, "PORT", port))
		testbed.Equal(u, "output", u.belay("run", "w.yaml", "--backend", backend), "answered\nanswered\n")
	})
}
