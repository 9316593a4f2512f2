// Package memorys3 is an S3 server in a test's own memory, with as much of the protocol as a store uses for small objects.
//
// Requests reach it through the real client, but through no socket. So it works inside testing/synctest,
// where a lease can run out in no real time. The slow suites run the store against a real server.
package memorys3

import (
	"crypto/sha256"
	"encoding/xml"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
)

// URL is that of the store which a Server holds.
const URL = "s3://belay"

// Server holds one bucket. It is an http.Handler, and is safe for concurrent use.
type Server struct {
	t       testing.TB
	mu      sync.Mutex
	objects map[string]object
}

type object struct {
	data     []byte
	modified time.Time
}

func (o object) etag() string { return fmt.Sprintf(`"%.16x"`, sha256.Sum256(o.data)) }

// New returns an empty server, and sets AWS's variables for the length of the test.
func New(t testing.TB) *Server {
	t.Setenv("AWS_ENDPOINT_URL_S3", "http://memory.invalid")
	t.Setenv("AWS_REGION", "us-east-1")
	t.Setenv("AWS_ACCESS_KEY_ID", "belay")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "key-of-the-bucket")
	t.Setenv("AWS_EC2_METADATA_DISABLED", "true")
	return &Server{t: t, objects: map[string]object{}}
}

// Open returns the store as another machine would have it, until the test ends.
func (s *Server) Open() *state.Store { return s.OpenThrough(s.ServeHTTP, s.t.TempDir()) }

// OpenThrough is Open for a machine whose state directory is home, and whose requests go to relay, which may pass them on.
func (s *Server) OpenThrough(relay http.HandlerFunc, home string) *state.Store {
	s.t.Helper()
	restore := Intercept(relay)
	defer restore()
	store, err := state.OpenBucket(s.t.Context(), URL, home)
	testbed.Check(s.t, err)
	s.t.Cleanup(func() { testbed.Check(s.t, store.Close()) })
	return store
}

// Intercept gives handler the requests of each store that is opened until restore is called.
func Intercept(handler http.Handler) (restore func()) {
	usual := minio.DefaultTransport
	minio.DefaultTransport = func(bool) (*http.Transport, error) {
		transport := new(http.Transport)
		transport.RegisterProtocol("http", direct{handler: handler})
		return transport, nil
	}
	return func() { minio.DefaultTransport = usual }
}

// direct answers a request by calling a handler.
type direct struct{ handler http.Handler }

func (d direct) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.Body != nil {
		defer r.Body.Close()
	}
	if err := r.Context().Err(); err != nil {
		return nil, err
	}
	recorder := httptest.NewRecorder()
	recorder.Header().Set("Date", time.Now().UTC().Format(http.TimeFormat))
	d.handler.ServeHTTP(recorder, r)
	response := recorder.Result()
	response.Request = r
	return response, nil
}

// Key returns the object that a request is about, or for a listing its prefix.
func Key(r *http.Request) string {
	if IsListing(r) {
		return r.URL.Query().Get("prefix")
	}
	return strings.TrimPrefix(r.URL.Path, "/belay/")
}

// IsListing reports whether a request asks for a list of objects.
func IsListing(r *http.Request) bool { return r.URL.Query().Has("list-type") }

// Refuse answers with an error that a store does not try again after.
func Refuse(w http.ResponseWriter) { fail(w, http.StatusForbidden, "AccessDenied") }

func fail(w http.ResponseWriter, status int, code string) {
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code><Message>%[1]s</Message></Error>", code)
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch {
	case IsListing(r):
		s.list(w, Key(r))
	case r.Method == http.MethodGet, r.Method == http.MethodHead:
		s.get(w, Key(r))
	case r.Method == http.MethodPut:
		s.put(w, r)
	case r.Method == http.MethodDelete:
		s.Delete(Key(r))
		w.WriteHeader(http.StatusNoContent)
	default:
		fail(w, http.StatusNotImplemented, "NotImplemented")
	}
}

func (s *Server) get(w http.ResponseWriter, key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	o, found := s.objects[key]
	if !found {
		fail(w, http.StatusNotFound, minio.NoSuchKey)
		return
	}
	w.Header().Set("ETag", o.etag())
	w.Header().Set("Last-Modified", o.modified.Format(http.TimeFormat))
	w.Header().Set("Content-Length", strconv.Itoa(len(o.data)))
	_, _ = w.Write(o.data) // the client finds out
}

func (s *Server) put(w http.ResponseWriter, r *http.Request) {
	written := object{modified: time.Now().UTC()}
	if r.Body != nil {
		var err error
		written.data, err = io.ReadAll(r.Body)
		if err != nil {
			fail(w, http.StatusBadRequest, "IncompleteBody")
			return
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	old, found := s.objects[Key(r)]
	wanted := r.Header.Get("If-Match")
	switch {
	case wanted != "" && !found:
		fail(w, http.StatusNotFound, minio.NoSuchKey)
	case wanted != "" && wanted != old.etag(), found && r.Header.Get("If-None-Match") == "*":
		fail(w, http.StatusPreconditionFailed, "PreconditionFailed")
	default:
		s.objects[Key(r)] = written
		w.Header().Set("ETag", written.etag())
	}
}

type listing struct {
	XMLName  xml.Name `xml:"ListBucketResult"`
	Contents []listed
}

type listed struct {
	Key, ETag    string
	Size         int
	LastModified time.Time
}

func (s *Server) list(w http.ResponseWriter, prefix string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var result listing
	for _, key := range s.keys(prefix) {
		o := s.objects[key]
		result.Contents = append(result.Contents, listed{Key: key, ETag: o.etag(), Size: len(o.data), LastModified: o.modified})
	}
	_ = xml.NewEncoder(w).Encode(result) // the client finds out
}

func (s *Server) keys(prefix string) []string {
	all := slices.Sorted(maps.Keys(s.objects))
	return slices.DeleteFunc(all, func(key string) bool { return !strings.HasPrefix(key, prefix) })
}

// Keys lists the objects whose keys start with prefix, in order.
func (s *Server) Keys(prefix string) []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.keys(prefix)
}

// Get returns a copy of an object's content.
func (s *Server) Get(key string) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.objects[key].data)
}

// Set writes an object.
func (s *Server) Set(key string, data []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.objects[key] = object{data: data, modified: time.Now().UTC()}
}

// Delete removes an object, if it exists.
func (s *Server) Delete(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.objects, key)
}
