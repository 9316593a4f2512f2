package integ

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"log"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/docker/docker/client"
	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
	"github.com/getkin/kin-openapi/routers/legacy"
	"github.com/golang-jwt/jwt/v5"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/uuid"

	"github.com/belay-run/belay/internal/deployapi"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
)

const (
	ownerDN     = "uid=owner,ou=users,dc=example,dc=com"
	tokenSecret = "a secret for tokens, of 32 bytes or more"
)

// deployer is a deployment server with one environment, "test", on a real daemon.
type deployer struct {
	*user
	server   background
	log      *logOf
	api      string
	docker   *client.Client
	gate     *gate
	registry *testbed.Registry
	spec     routers.Router
	// name is for the test's deployment, and id is the environment's.
	name, id string
}

// gate stands between the server and its daemon, and can hold a request up.
type gate struct {
	hold    atomic.Pointer[regexp.Regexp]
	reached chan struct{}
}

func newGate(t *testing.T, docker *client.Client) (_ *gate, host string) {
	g := &gate{reached: make(chan struct{}, 1)}
	transport := &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return docker.Dialer()(ctx) }}
	relay := &httputil.ReverseProxy{Transport: transport, ErrorLog: log.New(io.Discard, "", 0), Rewrite: func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "http", "docker" }}
	socket := filepath.Join(shortDir(t), "gate")
	listener, err := new(net.ListenConfig).Listen(t.Context(), "unix", socket)
	testbed.Check(t, err)
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if held := g.hold.Load(); held != nil && held.MatchString(r.Method+" "+r.URL.Path) && g.hold.CompareAndSwap(held, nil) {
			_, _ = io.Copy(io.Discard, r.Body)
			g.reached <- struct{}{}
			<-r.Context().Done()
			return
		}
		relay.ServeHTTP(w, r)
	})}}
	server.Start()
	t.Cleanup(func() { server.CloseClientConnections(); server.Close(); transport.CloseIdleConnections() })
	return g, "unix://" + socket
}

// onEachDaemon runs a test on Docker and on belay serve, side by side. config is added to the server's, where ENVIRONMENT marks what is for the environment.
func onEachDaemon(t *testing.T, config string, test func(*deployer)) {
	t.Parallel()
	for _, backend := range realBackends {
		t.Run(backend, func(t *testing.T) {
			t.Parallel()
			test(newDeployer(t, backend, config))
		})
	}
}

func newDeployer(t *testing.T, backend, config string, env ...string) *deployer {
	d := &deployer{user: newUser(t, backend), registry: testbed.NewRegistry(t), name: "app-" + strings.ToLower(rand.Text()[:8]), id: uuid.NewString()}
	if backend == "docker" {
		d.docker = dockertest.Client(t)
	} else {
		var err error
		d.docker, err = client.NewClientWithOpts(client.WithHost("unix://"+serve(newUser(t, backend)).socket), client.WithAPIVersionNegotiation())
		testbed.Check(t, err)
	}
	program := testbed.Layer(t, []testbed.File{testbed.Program(t, "webapp", testbed.Static(t, "internal/testbed/webapp"))})
	for _, tag := range []string{"v1", "v2", "sick", "crash", "deaf"} {
		d.registry.Push(t, "app:"+tag, testbed.Image(t, v1.Config{Entrypoint: []string{"/webapp", tag, tag}}, program))
	}
	var host string
	d.gate, host = newGate(t, d.docker)
	top, environment, _ := strings.Cut(config, "ENVIRONMENT")
	if !strings.Contains(top, "auth:") {
		top += "\nauth: {issuer: us, audience: belay, algorithms: [HS256], secret_env: TOKEN_SECRET}"
	}
	if !strings.Contains(top, "rollout:") {
		top += "\nrollout: {settle: 300ms}"
	}
	d.api, d.env = "http://"+testbed.FreeAddress(t), append([]string{"TOKEN_SECRET=" + tokenSecret, "PASSWORD=password"}, env...)
	testbed.WriteFiles(t, d.dir, map[string]string{"data/file": "mounted", "deploy.yaml": fmt.Sprintf(`
version: 1
listen: %s
%s
environments:
  other: {docker: %q, owner: "uid=stranger"}
  test:
    id: %s
    docker: %[3]q
    owner: %[5]q
    volume_roots: [%q]
    registries: {%q: {username: user, password_env: PASSWORD}}
    %s
`, strings.TrimPrefix(d.api, "http://"), top, host, d.id, ownerDN, filepath.Join(d.dir, "data"), d.registry.Host, environment)})

	doc, err := openapi3.NewLoader().LoadFromFile("../server/deploy/openapi.yaml")
	testbed.Check(t, err)
	d.spec, err = legacy.NewRouter(doc)
	testbed.Check(t, err)
	d.start()
	t.Cleanup(func() {
		testbed.Equal(t, "the server's exit status", d.server.end(syscall.SIGTERM), 0)
		testbed.Equal(t, "containers left", d.containers(), "")
		if t.Failed() {
			t.Logf("the server's log:\n%s", d.log)
		}
	})
	t.Cleanup(func() {
		for _, left := range dockertest.Decode[[]deployapi.Deployment](t, d.lastly("deploy", "ls", "--json", "--environment", "test")) {
			d.lastly("deploy", "rm", left.Name, "--environment", "test")
		}
	})
	return d
}

// lastly is belay for a clean-up, by when the test's context has ended.
func (u *user) lastly(args ...string) string {
	like := u.command(args...)
	cmd := exec.CommandContext(context.WithoutCancel(u.Context()), like.Path, like.Args[1:]...)
	cmd.Dir, cmd.Env, cmd.Stderr = like.Dir, like.Env, u.Output()
	out, err := cmd.Output()
	testbed.Check(u, err)
	return string(out)
}

func (d *deployer) start() {
	d.server, d.log = d.startServer("taking deployments", "serve", "--deploy", "deploy.yaml")
}

// containers lists the daemon's that are the test's, with NAME for its name.
func (d *deployer) containers() string {
	var all []string
	for _, c := range dockertest.Containers(d, d.docker, d.name) {
		all = append(all, strings.Replace(c.Names[0], "/"+d.name, "NAME", 1)+"="+c.Labels["version"])
	}
	slices.Sort(all)
	return strings.Join(all, " ")
}

func claimsOf(dn string, changes jwt.MapClaims) jwt.MapClaims {
	claims := jwt.MapClaims{"sub": dn, "iss": "us", "aud": "belay", "exp": time.Now().Add(time.Hour).Unix()}
	maps.Copy(claims, changes)
	return claims
}

func tokenOf(dn string, changes jwt.MapClaims) string {
	token, _ := jwt.NewWithClaims(jwt.SigningMethodHS256, claimsOf(dn, changes)).SignedString([]byte(tokenSecret))
	return token
}

// send takes a request such as "GET /containers", which is in the test's environment unless its
// path starts with /api, and headers as names and values in turn. The answer must be as the OpenAPI file says.
func (d *deployer) send(request, body string, headers ...string) (status int, text string, err error) {
	method, target, _ := strings.Cut(request, " ")
	if !strings.HasPrefix(target, "/api") {
		target = "/api/environments/" + d.id + target
	}
	req, _ := http.NewRequestWithContext(d.Context(), method, d.api+target, strings.NewReader(body))
	for pair := range slices.Chunk(append([]string{"Authorization", "Bearer " + tokenOf(ownerDN, nil)}, headers...), 2) {
		req.Header.Set(pair[0], pair[1])
	}
	req.Close = true
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return 0, "", err
	}
	defer resp.Body.Close()
	data, err := io.ReadAll(resp.Body)
	if err != nil {
		return 0, "", err
	}
	route, params, err := d.spec.FindRoute(req)
	if err == nil {
		answer := &openapi3filter.ResponseValidationInput{
			RequestValidationInput: &openapi3filter.RequestValidationInput{Request: req, PathParams: params, Route: route}, Status: resp.StatusCode, Header: resp.Header,
		}
		err = openapi3filter.ValidateResponse(d.Context(), answer.SetBodyBytes(data))
	}
	return resp.StatusCode, string(data), err
}

func (d *deployer) want(status int, request, body string, headers ...string) string {
	d.Helper()
	got, text, err := d.send(request, body, headers...)
	if got != status || err != nil {
		d.Fatalf("%s %.300s: got %d, want %d (%v)\n%s", request, body, got, status, err, text)
	}
	return text
}

// request is for the test's deployment. Its fields replace those before them.
func (d *deployer) request(tag, fields string) string {
	return strings.TrimSuffix(fmt.Sprintf(`{"name": %q, "image": "%s/app", "tag": %q, "ports": [{"container_port": 8080}],
		"health_check": {"endpoint": "/health", "port": 8080, "interval": 1, "retries": 30},%s`, d.name, d.registry.Host, tag, fields), ",") + "}"
}

// impatient gives up on the health check after two seconds.
const impatient = `"health_check": {"retries": 2}`

func (d *deployer) deploy(status int, tag, fields string, headers ...string) deployapi.Deployment {
	d.Helper()
	return dockertest.Decode[deployapi.Deployment](d, d.want(status, "POST /containers", d.request(tag, fields), headers...))
}

// load keeps requests going to a URL, over kept connections and new ones, until its result is asked for.
// That is the different answers that there were, sorted.
func load(t *testing.T, url string, transport *http.Transport) (result func() string) {
	var mu sync.Mutex
	var workers sync.WaitGroup
	var stop atomic.Bool
	answers := map[string]bool{}
	for _, keep := range []bool{true, true, false} {
		own := cmp.Or(transport, new(http.Transport)).Clone()
		own.DisableKeepAlives = !keep
		workers.Go(func() {
			defer own.CloseIdleConnections()
			for last := false; !last; time.Sleep(5 * time.Millisecond) {
				last = stop.Load()
				// A client sends a GET again if a kept connection breaks, which would hide that.
				answer := ask(t, own, http.MethodPost, url)
				mu.Lock()
				answers[answer] = true
				mu.Unlock()
			}
		})
	}
	result = func() string {
		stop.Store(true)
		workers.Wait()
		return strings.Join(slices.Sorted(maps.Keys(answers)), "; ")
	}
	t.Cleanup(func() { result() })
	return result
}

// ask returns a page's status and text, or the error.
func ask(t *testing.T, transport *http.Transport, method, url string) string {
	req, _ := http.NewRequestWithContext(t.Context(), method, url, nil)
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return err.Error()
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	if err != nil {
		return err.Error()
	}
	return fmt.Sprint(resp.StatusCode, " ", string(text), map[bool]string{true: " (compressed)"}[resp.Uncompressed])
}

func fetch(t *testing.T, url string) string {
	return ask(t, &http.Transport{DisableKeepAlives: true}, http.MethodGet, url)
}
