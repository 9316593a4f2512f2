package integ

import (
	"compress/gzip"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/internal/testbed"
)

// wantNoProxyIn checks that neither the store nor the image of a step has anything of the proxy's.
// The image must have own, which shows that its layers were searched.
func (u *user) wantNoProxyIn(run, step, own string) {
	u.Helper()
	file := filepath.Join(u.TempDir(), "image.tar")
	u.belay("export", run, step, "--output", file)
	archive, err := os.ReadFile(file)
	testbed.Check(u, err)
	var hasOwn bool
	for name, blob := range testbed.Untar(u, string(archive)) {
		if unpacked, err := gzip.NewReader(strings.NewReader(blob)); err == nil {
			data, err := io.ReadAll(unpacked)
			testbed.Check(u, err)
			blob = string(data)
		}
		hasOwn = hasOwn || strings.Contains(blob, own)
		for _, trace := range []string{"belay's proxy", "belay-proxy", ".belay/proxy"} {
			if strings.Contains(blob, trace) {
				u.Errorf("%s in the image of %s has %q", name, step, trace)
			}
		}
	}
	testbed.Equal(u, "the image has "+own, hasOwn, true)
	testbed.NotStored(u, u.home, "belay's proxy")
}

func TestSystemBundleTrustsTheProxyAndSnapshotsDoNot(t *testing.T) {
	t.Parallel()
	// This is how Fedora has it, with Debian's name as one more link.
	const bundle = "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem"
	image := testbed.Layout(t, testbed.Image(t, v1.Config{}, testbed.Layer(t, append(testbed.BusyboxFiles(t),
		testbed.File{Name: bundle[1:], Content: "the image's", Mode: 0o444},
		testbed.File{Name: "etc/pki/tls/certs/ca-certificates.crt", Link: "../../ca-trust/extracted/pem/tls-ca-bundle.pem"},
		testbed.File{Name: "etc/ssl/certs", Link: "/etc/pki/tls/certs"},
		testbed.File{Name: "own.pem", Content: "the user's"},
	))))
	for _, c := range []struct{ name, backend, source string }{
		{name: "local", backend: "local", source: "image: " + image},
		{name: "docker", backend: "docker", source: "image: " + image},
		{name: "compose", backend: "docker", source: "compose: compose.yaml"},
	} {
		t.Run(c.name, func(t *testing.T) {
			testbed.ShortFormIs(t, "local", "docker")
			t.Parallel()
			u := newUser(t, c.backend)
			u.env = append(u.env, "KEY=made-up-value")
			testbed.WriteFiles(t, u.dir, map[string]string{"compose.yaml": "services: {app: {image: " + image + "}}"})
			u.write(fmt.Sprintf(`
version: 1
secrets: [{name: KEY, hosts: [example.test]}]
sandboxes:
  dev: {%s, network: {allow: [example.test]}, env: {NODE_EXTRA_CA_CERTS: /own.pem, JAVA_TOOL_OPTIONS: -Xss2m}}
steps:
  - id: look
    run: |
      grep -c BEGIN /etc/ssl/certs/ca-certificates.crt; stat -c %%a %[2]s; readlink /etc/ssl/certs
      grep ^the $NODE_EXTRA_CA_CERTS; echo ${JAVA_TOOL_OPTIONS%%%% *} ${JAVA_TOOL_OPTIONS##* }
  - {id: append, run: "printf ' and more' >> %[2]s"}
  - {id: replace, run: "grep -c BEGIN %[2]s; echo the new > /new; mv /new %[2]s"}
  - id: again
    env: {NODE_OPTIONS: --no-warnings}
    run: grep -c BEGIN %[2]s; grep ^the $SSL_CERT_FILE; echo $NODE_OPTIONS`, c.source, bundle))
			const again = "1\nthe new\nthe user's\n--require=/.belay/proxy/fetch.cjs --no-warnings\n"
			testbed.Equal(t, "output", u.belay("run", "w.yaml", "--id", "r", "--backend", c.backend),
				"1\n444\n/etc/pki/tls/certs\nthe image's\nthe user's\n-Dhttp.proxyHost=127.0.0.1 -Xss2m\n1\n"+again)
			testbed.Equal(t, "what looking changed", strings.TrimSpace(u.belay("diff", "r", "look", "--patch")), "")
			testbed.Equal(t, "the saved bundle", u.belay("cp", "r:append:"+bundle, "-"), "the image's and more")
			testbed.Equal(t, "a fork's output", u.belay("fork", "r", "--from", "again"), again)
			u.wantNoProxyIn("r", "again", "the new\n")
		})
	}
}

func TestMountedBundleIsLeftAlone(t *testing.T) {
	t.Parallel()
	u := newUser(t, "docker")
	u.env = append(u.env, "KEY=made-up-value")
	testbed.WriteFiles(t, u.dir, map[string]string{
		"certs/ca-certificates.crt": "the host's\n",
		"compose.yaml": "services: {app: {image: " + testbed.BusyboxLayout(t) +
			", read_only: true, volumes: ['./certs:/etc/ssl/certs']}}",
	})
	u.write(`
version: 1
secrets: [{name: KEY, hosts: [example.test]}]
sandboxes: {lab: {compose: compose.yaml, network: {allow: [example.test]}}}
steps: [{id: a, run: grep -e ^the -e BEGIN $SSL_CERT_FILE}]`)
	testbed.Equal(t, "output", u.belay("run", "w.yaml"), "the host's\n-----BEGIN CERTIFICATE-----\n")
	data, err := os.ReadFile(filepath.Join(u.dir, "certs", "ca-certificates.crt"))
	testbed.Check(t, err)
	testbed.Equal(t, "the host's file", string(data), "the host's\n")
}
