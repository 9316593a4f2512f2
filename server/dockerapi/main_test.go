package dockerapi_test

import (
	"bytes"
	"errors"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/docker/docker/api/types"
	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/client"
	"github.com/rs/zerolog"
	"go.uber.org/goleak"

	"github.com/belay-run/belay/backends/fake"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
	"github.com/belay-run/belay/server/dockerapi"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// api is a server on the fake runtime, which has pulled alpine.
type api struct {
	*dockertest.REST
	sdk *client.Client
	log *syncBuffer
}

type syncBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *syncBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *syncBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

func newAPI(t *testing.T) *api {
	t.Helper()
	t.Parallel()
	a, runtime := &api{log: new(syncBuffer)}, fake.NewRuntime(t.TempDir())
	server, err := dockerapi.New(t.Context(), dockerapi.Config{Runtime: runtime, Store: testbed.Store(t), Log: zerolog.New(a.log)})
	testbed.Check(t, err)
	a.sdk, err = server.Client()
	testbed.Check(t, err)
	t.Cleanup(func() { testbed.Check(t, errors.Join(a.sdk.Close(), server.Close(), runtime.Close())) })
	a.REST = dockertest.NewREST(t, a.sdk.Dialer())
	a.Want(200, "POST /v1.44/images/create?fromImage=alpine&tag=latest", "")
	return a
}

// create makes a container of alpine, with more fields of the request, and returns its ID.
func (a *api) create(name, fields string) string {
	a.Helper()
	body := strings.TrimSuffix(`{"Image":"alpine",`+fields, ",") + "}"
	return dockertest.Decode[container.CreateResponse](a, a.Want(201, "POST /v1.44/containers/create?name="+name, body)).ID
}

func (a *api) run(name, fields string) string {
	a.Helper()
	id := a.create(name, fields)
	a.Want(204, "POST /containers/"+id+"/start", "")
	return id
}

// finish runs a script to its end.
func (a *api) finish(name, script string) {
	a.Helper()
	a.Want(200, "POST /containers/"+a.run(name, sh(script))+"/wait", "")
}

func sh(script string) string { return `"Cmd":["sh","-c","` + script + `"]` }

const sleeper = `"Cmd":["sleep","600"]`

func (a *api) inspect(ref string) container.InspectResponse {
	a.Helper()
	return dockertest.Decode[container.InspectResponse](a, a.Want(200, "GET /v1.44/containers/"+ref+"/json", ""))
}

func (a *api) list(query string) []container.Summary {
	a.Helper()
	return dockertest.Decode[[]container.Summary](a, a.Want(200, "GET /v1.44/containers/json?"+query, ""))
}

// names lists containers, newest first.
func (a *api) names(query string) string {
	a.Helper()
	var names []string
	for _, c := range a.list(query) {
		names = append(names, c.Names...)
	}
	return strings.Join(names, "")
}

func filtered(filters string) string { return "all=1&filters=" + url.QueryEscape(filters) }

// refuses returns the message of an error, which must have Docker's shape.
func (a *api) refuses(status int, request, body string) string {
	a.Helper()
	message := dockertest.Decode[types.ErrorResponse](a, a.Want(status, request, body)).Message
	if message == "" {
		a.Errorf("%s: the error has no message", request)
	}
	return message
}
