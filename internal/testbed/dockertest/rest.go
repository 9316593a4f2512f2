package dockertest

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
)

// REST sends requests as curl would, with no SDK in between.
type REST struct {
	testing.TB
	client *http.Client
}

// NewREST returns one for the daemon that dial reaches.
func NewREST(t testing.TB, dial func(context.Context) (net.Conn, error)) *REST {
	transport := &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return dial(ctx) }}
	t.Cleanup(transport.CloseIdleConnections)
	return &REST{t, &http.Client{Transport: transport}}
}

// Begin takes a request such as "GET /info", and returns once the response's headers have come.
func (r *REST) Begin(request, body string) (status int, header http.Header, rest func() string) {
	r.Helper()
	method, target, _ := strings.Cut(request, " ")
	req, err := http.NewRequestWithContext(r.Context(), method, "http://docker"+target, strings.NewReader(body))
	testbed.Check(r, err)
	req.Header.Set("Content-Type", "application/json")
	resp, err := r.client.Do(req) //nolint:bodyclose // rest does
	testbed.Check(r, err)
	return resp.StatusCode, resp.Header, func() string {
		defer resp.Body.Close()
		text, err := io.ReadAll(resp.Body)
		testbed.Check(r, err)
		return strings.TrimSuffix(string(text), "\n")
	}
}

// Want sends a request that must get status, and returns the response's body.
func (r *REST) Want(status int, request, body string) string {
	r.Helper()
	got, _, rest := r.Begin(request, body)
	text := rest()
	if got != status {
		r.Fatalf("%.200s: got %d, want %d\n%.2000s", request, got, status, text)
	}
	return text
}

// Decode parses JSON that must be good.
func Decode[T any](t testing.TB, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %q", err, text)
	}
	return value
}
