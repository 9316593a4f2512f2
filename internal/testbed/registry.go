package testbed

import (
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
	"github.com/google/go-containerregistry/pkg/registry"
	"github.com/google/go-containerregistry/pkg/v1/remote"
)

// Registry is an image registry on loopback, which wants a password.
type Registry struct {
	*httptest.Server
	// Host is its address, as in an image reference.
	Host string
	// BreakDownloads is how many downloads of large blobs are still to be cut short.
	BreakDownloads atomic.Int32
}

// NewRegistry starts a registry for the length of the test.
func NewRegistry(t testing.TB) *Registry {
	t.Helper()
	r, handler := new(Registry), registry.New(registry.Logger(log.New(io.Discard, "", 0)))
	r.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if user, password, _ := req.BasicAuth(); user != "user" || password != "password" {
			w.Header().Set("WWW-Authenticate", `Basic realm="test"`)
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		handler.ServeHTTP(&breakingWriter{ResponseWriter: w, breaks: &r.BreakDownloads}, req)
	}))
	t.Cleanup(r.Close)
	r.Host = strings.TrimPrefix(r.URL, "http://")
	return r
}

type breakingWriter struct {
	http.ResponseWriter
	breaks  *atomic.Int32
	written int
}

func (w *breakingWriter) Write(p []byte) (int, error) {
	if w.written += len(p); w.written > 100_000 && w.breaks.Load() > 0 {
		w.breaks.Add(-1)
		panic(http.ErrAbortHandler)
	}
	return w.ResponseWriter.Write(p)
}

// Push uploads an image or an index as "repository:tag", and returns its full reference.
func (r *Registry) Push(t testing.TB, tag string, content remote.Taggable) string {
	t.Helper()
	ref, err := name.ParseReference(r.Host + "/" + tag)
	Check(t, err)
	auth := &authn.Basic{Username: "user", Password: "password"}
	Check(t, remote.Push(ref, content, remote.WithAuth(auth), remote.WithTransport(r.Client().Transport)))
	return ref.String()
}

// Login gives the test a Docker configuration whose credential helper knows the password.
func (r *Registry) Login(t testing.TB) {
	t.Helper()
	dir := t.TempDir()
	helper := "#!/bin/sh\ncat >/dev/null\necho '{\"Username\": \"user\", \"Secret\": \"password\"}'\n"
	Check(t, os.WriteFile(filepath.Join(dir, "docker-credential-test"), []byte(helper), 0o700))
	Check(t, os.WriteFile(filepath.Join(dir, "config.json"), []byte(`{"credHelpers": {"`+r.Host+`": "test"}}`), 0o600))
	t.Setenv("DOCKER_CONFIG", dir)
	t.Setenv("PATH", dir+":"+os.Getenv("PATH"))
}
