//go:build slow

package integ

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/testbed"
)

// internetAddress is from a range that is set aside for documentation.
const internetAddress = "203.0.113.10"

// playInternet moves the user into a network namespace with no way out, where each of
// the hosts is a handler of this test's, over HTTPS with a certificate from authority.
func (u *user) playInternet(authority testbed.Authority, hosts map[string]http.Handler) {
	names := ""
	for name := range hosts {
		names += " " + name
	}
	dir := u.TempDir()
	testbed.WriteFiles(u, dir, map[string]string{"hosts": "127.0.0.1 localhost\n" + internetAddress + names + "\n"})
	// A local route, unlike an address on an interface, does not make the proxy take it for this machine's own.
	holder := exec.CommandContext(u.Context(), "unshare", "--net", "--mount", "sh", "-ec", `PATH=$PATH:/usr/sbin:/sbin
		ip link set lo up; ip route add local "$0" dev lo; mount --bind "$1" /etc/hosts; echo ready; exec sleep infinity`,
		internetAddress, filepath.Join(dir, "hosts"))
	stdout, err := holder.StdoutPipe()
	testbed.Check(u, err)
	testbed.Check(u, holder.Start())
	u.Cleanup(func() { _ = holder.Wait() }) // the test's end kills it
	_, err = bufio.NewReader(stdout).ReadString('\n')
	testbed.Need(u, "root, to make a network namespace", err)

	certificate, err := tls.LoadX509KeyPair(authority.Cert, authority.Key)
	testbed.Check(u, err)
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		hosts[r.TLS.ServerName].ServeHTTP(w, r)
	}))
	testbed.Check(u, server.Listener.Close())
	server.Listener, err = listenBeside(holder.Process.Pid, internetAddress+":443")
	testbed.Check(u, err)
	server.TLS = &tls.Config{Certificates: []tls.Certificate{certificate}}
	server.StartTLS()
	u.Cleanup(server.Close)

	u.through = []string{"nsenter", "--target", strconv.Itoa(holder.Process.Pid), "--net", "--mount", "env", "--chdir", u.dir}
	u.env = append(u.env, "SSL_CERT_FILE="+authority.CA)
}

// listenBeside listens in the network namespace of another process.
func listenBeside(pid int, address string) (listener net.Listener, err error) {
	namespace, err := os.Open(fmt.Sprintf("/proc/%d/ns/net", pid))
	if err != nil {
		return nil, err
	}
	defer namespace.Close()
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread() // and never unlocked, so that the thread ends with the goroutine
		if err = unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET); err == nil {
			listener, err = net.Listen("tcp", address) //nolint:noctx // it must happen on this thread
		}
	}()
	<-done
	return listener, err
}

// nodeImage serves one image under every name: Debian with Node, and with npm where the official image has it.
func nodeImage(t *testing.T, authority testbed.Authority) http.Handler {
	dir := t.TempDir()
	npm := exec.CommandContext(t.Context(), "sh", "-ec", `mkdir -p root/usr/local/bin root/usr/local/lib/node_modules/npm
		tar -xzf "$0"/npm-*.tgz --strip-components 1 -C root/usr/local/lib/node_modules/npm
		chmod +x root/usr/local/lib/node_modules/npm/bin/npm-cli.js
		ln -s ../lib/node_modules/npm/bin/npm-cli.js root/usr/local/bin/npm
		cp "$1" root/usr/local/ca.pem
		tar -cf npm.tar -C root usr`, testbed.Packages(t, "npm"), authority.CA)
	npm.Dir = dir
	if output, err := npm.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}

	blobs := map[string]string{}
	add := func(mediaType, name string) ocispec.Descriptor {
		file, err := os.Open(name)
		testbed.Check(t, err)
		defer file.Close()
		digester := digest.SHA256.Digester()
		size, err := io.Copy(digester.Hash(), file)
		testbed.Check(t, err)
		blobs[digester.Digest().String()] = name
		return ocispec.Descriptor{MediaType: mediaType, Digest: digester.Digest(), Size: size}
	}
	layers := []ocispec.Descriptor{
		add(ocispec.MediaTypeImageLayer, testbed.Debian(t)),
		add(ocispec.MediaTypeImageLayer, filepath.Join(dir, "npm.tar")),
	}
	config, err := json.Marshal(ocispec.Image{
		Platform: ocispec.Platform{OS: "linux", Architecture: runtime.GOARCH},
		Config:   ocispec.ImageConfig{Env: []string{"npm_config_cafile=/usr/local/ca.pem", "npm_config_prefix=/usr/local"}},
		RootFS:   ocispec.RootFS{Type: "layers", DiffIDs: []digest.Digest{layers[0].Digest, layers[1].Digest}},
	})
	testbed.Check(t, err)
	testbed.WriteFiles(t, dir, map[string]string{"config": string(config)})
	manifest, err := json.Marshal(ocispec.Manifest{
		Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: ocispec.MediaTypeImageManifest,
		Config: add(ocispec.MediaTypeImageConfig, filepath.Join(dir, "config")), Layers: layers,
	})
	testbed.Check(t, err)

	mux := http.NewServeMux()
	mux.HandleFunc("/v2/{$}", func(http.ResponseWriter, *http.Request) {})
	mux.HandleFunc("/v2/library/node/manifests/", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", ocispec.MediaTypeImageManifest)
		_, _ = io.Copy(w, bytes.NewReader(manifest)) // the client reports a short answer
	})
	mux.HandleFunc("/v2/library/node/blobs/{digest}", func(w http.ResponseWriter, r *http.Request) {
		http.ServeFile(w, r, blobs[r.PathValue("digest")])
	})
	return mux
}

// The README's workflow and commands run exactly as they are written, with the real npm and the real Claude Code.
func TestSlowREADMEExample(t *testing.T) {
	t.Parallel()
	blocks := regexp.MustCompile("(?s)## A workflow for an agent.*?```yaml\n(.*?)```.*?```sh\n(.*?)```").FindStringSubmatch(pages(t)["../README.md"])
	workflow, commands := blocks[1], blocks[2]
	npmHost := regexp.MustCompile(`[\w.]*npm[\w.]*\.org`).FindString(workflow)

	u := newUser(t, "local")
	u.withoutDocker("local")
	api := &mockAPI{key: "made-up-" + rand.Text()}
	authority := testbed.NewAuthority(t, "index.docker.io", "api.anthropic.com", npmHost)
	u.playInternet(authority, map[string]http.Handler{
		"index.docker.io":   nodeImage(t, authority),
		"api.anthropic.com": api,
		npmHost:             npmMirror(t, "https://"+npmHost),
	})
	u.env = append(u.env, "ANTHROPIC_API_KEY="+api.key, "PATH="+bin+":"+os.Getenv("PATH"))
	u.checkOut("npm", workflow)
	// The mock's model knows of one task, which is to put the right word in a file.
	u.does(`git rm -q test/answer.test.js; mkdir test
		echo 'const answer = require("fs").readFileSync("answer", "utf8").trim(); require("semver");
		if (answer !== "right") { console.log("the answer is " + answer); process.exit(1); }' > test/answer.test.js
		git add test; git commit -qm 'Ask for the answer'`)

	output := u.does(commands)
	testbed.Contains(t, output, "fix/1 is rejected", "✓ fix/2/test")
	testbed.Equal(t, "setups", strings.Count(output, "▸ dev:setup"), 1)
	testbed.Equal(t, "the checkout", u.does("cat answer; git status --short --ignored"), "right\n?? answer\n?? env.txt\n!! .env\n")
	testbed.NotStored(t, filepath.Join(u.home, "runs"), api.key)
}
