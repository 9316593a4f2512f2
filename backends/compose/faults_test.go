package compose_test

import (
	"bytes"
	"context"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"path"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	cerrdefs "github.com/containerd/errdefs"
	dockercontainer "github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/filters"
	"github.com/docker/docker/api/types/network"
	"github.com/docker/docker/api/types/volume"
	"github.com/docker/docker/client"

	"github.com/belay-run/belay/backends/compose"
	"github.com/belay-run/belay/backends/internal/dockerbox"
	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
)

// mishap is what befalls a request.
type mishap string

const (
	// refused is an error in place of the request, and lost is one in place of its answer.
	refused mishap = "refused"
	lost    mishap = "lost"
	// delayed reaches the daemon late, whether or not its sender still waits.
	delayed mishap = "delayed"
	// cancelled is delayed, and the start is cancelled meanwhile.
	cancelled mishap = "cancelled"
)

// relay stands between one backend and the daemon.
type relay struct {
	*testing.T
	daemon *client.Client
	proxy  *httputil.ReverseProxy
	// choose is asked about each request of the start, one at a time.
	choose func(*http.Request) mishap
	cancel context.CancelFunc
	// late counts the requests that have met a mishap and are not over.
	late sync.WaitGroup

	mu      sync.Mutex
	started bool
	// volumes lists those of the removed containers. Anonymous ones have no label to be found by.
	volumes []string
}

func (r *relay) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	if req.Method == http.MethodDelete && strings.Contains(req.URL.Path, "/containers/") {
		r.noteVolumes(req.Context(), path.Base(req.URL.Path))
	}
	var fate mishap
	r.mu.Lock()
	if !r.started {
		fate = r.choose(req)
	}
	if fate != "" {
		r.late.Add(1)
		defer r.late.Done()
	}
	r.mu.Unlock()
	if fate == "" {
		r.proxy.ServeHTTP(w, req)
		return
	}
	body, _ := io.ReadAll(req.Body) // its sender may have given up
	ctx, cancel := context.WithTimeout(r.Context(), time.Minute)
	defer cancel()
	req = req.WithContext(ctx)
	req.Body = io.NopCloser(bytes.NewReader(body))
	if fate == cancelled {
		r.cancel()
	}
	if fate == cancelled || fate == delayed {
		time.Sleep(500 * time.Millisecond)
		r.proxy.ServeHTTP(w, req)
		return
	}
	if fate == lost && req.Header.Get("Upgrade") == "" {
		r.proxy.ServeHTTP(httptest.NewRecorder(), req)
	}
	http.Error(w, "a fault of the test's", http.StatusInternalServerError)
}

func (r *relay) noteVolumes(ctx context.Context, id string) {
	found, _ := r.daemon.ContainerInspect(ctx, id) // it may be gone
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, point := range found.Mounts {
		if point.Name != "" {
			r.volumes = append(r.volumes, point.Name)
		}
	}
}

// listen serves the relay until stop, and returns a client for it.
func (r *relay) listen() (cli *client.Client, stop func()) {
	transport := &http.Transport{
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return r.daemon.Dialer()(ctx) },
	}
	r.proxy = &httputil.ReverseProxy{
		Transport: transport, FlushInterval: -1, ErrorLog: log.New(io.Discard, "", 0),
		Rewrite: func(req *httputil.ProxyRequest) {
			req.Out.URL.Scheme = "http"
			req.Out.URL.Host = "docker"
		},
	}
	dir, err := os.MkdirTemp("", "relay") // a test's own directory is too long a name for a socket
	testbed.Check(r, err)
	socket := filepath.Join(dir, "sock")
	listener, err := new(net.ListenConfig).Listen(r.Context(), "unix", socket)
	testbed.Check(r, err)
	// The daemon may keep the stream of a command open after its container is gone. Cancelling ends it.
	ctx, cancel := context.WithCancel(r.Context())
	server := &http.Server{Handler: r, BaseContext: func(net.Listener) context.Context { return ctx }}
	go func() { _ = server.Serve(listener) }()
	cli, err = client.NewClientWithOpts(client.WithHost("unix://"+socket), client.WithAPIVersionNegotiation())
	testbed.Check(r, err)
	return cli, func() {
		cancel()
		_ = cli.Close()
		_ = server.Close()
		transport.CloseIdleConnections()
		_ = os.RemoveAll(dir)
	}
}

// leftOf lists what the daemon still has of a run.
func (r *relay) leftOf(runID string) []string {
	ctx := r.Context()
	labelled := filters.NewArgs(filters.Arg("label", dockerbox.RunLabel+"="+runID))
	var left []string
	containers, err := r.daemon.ContainerList(ctx, dockercontainer.ListOptions{All: true, Filters: labelled})
	testbed.Check(r, err)
	for _, c := range containers {
		left = append(left, "container "+c.Names[0])
	}
	networks, err := r.daemon.NetworkList(ctx, network.ListOptions{Filters: labelled})
	testbed.Check(r, err)
	for _, n := range networks {
		left = append(left, "network "+n.Name)
	}
	volumes, err := r.daemon.VolumeList(ctx, volume.ListOptions{Filters: labelled})
	testbed.Check(r, err)
	for _, v := range volumes.Volumes {
		left = append(left, "volume "+v.Name)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, name := range r.volumes {
		if _, err := r.daemon.VolumeInspect(ctx, name); !cerrdefs.IsNotFound(err) {
			left = append(left, "volume "+name)
		}
	}
	return left
}

type starter func(context.Context, *compose.Backend) (container.Handle, error)

func (p *project) creating(ctx context.Context, b *compose.Backend) (container.Handle, error) {
	return b.Create(ctx, p.spec)
}

// startWithMishaps starts a lab, and destroys it if that works. It returns the start's error, and what is left.
func (p *project) startWithMishaps(start starter, choose func(*http.Request) mishap) (left []string, err error) {
	ctx, cancel := context.WithCancel(p.Context())
	defer cancel()
	r := &relay{T: p.T, daemon: dockertest.Client(p), choose: choose, cancel: cancel}
	cli, stop := r.listen()
	defer stop()
	runID := sandbox.NewID()
	b, err := compose.New(cli, runID, p.store.Blobs(), compose.WithKey(p.store.Key), compose.WithWarnings(func(string) {}))
	testbed.Check(p, err)

	h, err := start(ctx, b)
	r.mu.Lock()
	r.started = true
	r.mu.Unlock()
	if err == nil {
		testbed.Check(p, b.Destroy(p.Context(), h))
	}
	r.late.Wait()
	left = r.leftOf(runID)
	testbed.Check(p, b.Sweep(p.Context()))
	return left, err
}

const badMount = `
services:
  app: {image: IMAGE, command: sleep 999, volumes: [data:/data, /anonymous]}
  web: {image: IMAGE, command: sleep 999}
  bad: {image: IMAGE, command: sleep 999, volumes: ["d:/data"]}
volumes: {data: {}}`

func creates(req *http.Request, kind string) bool {
	return strings.HasSuffix(req.URL.Path, kind+"/create")
}

func failedStartLeavesNothing(t *testing.T) {
	p := newProject(t, map[string]string{"compose.yaml": badMount})
	left, err := p.startWithMishaps(p.creating, func(req *http.Request) mishap {
		if creates(req, "containers") && !strings.Contains(req.URL.Query().Get("name"), "-bad-") {
			return delayed
		}
		return ""
	})
	if err == nil {
		t.Fatal("the lab started")
	}
	testbed.Contains(t, err.Error(), "service bad", "d:/data")
	testbed.Equal(t, "left", strings.Join(left, ", "), "")
}

func cancelledStartLeavesNothing(t *testing.T) {
	p := newProject(t, map[string]string{"compose.yaml": "services: {app: {image: IMAGE, command: sleep 999}}"})
	left, err := p.startWithMishaps(p.creating, func(req *http.Request) mishap {
		if strings.HasSuffix(req.URL.Path, "/start") {
			return cancelled
		}
		return ""
	})
	testbed.WantErr(t, err, context.Canceled)
	testbed.Equal(t, "left", strings.Join(left, ", "), "")
}
