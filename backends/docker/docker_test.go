package docker_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/docker/docker/api"
	dockerimage "github.com/docker/docker/api/types/image"
	"github.com/docker/docker/client"
	"github.com/google/go-containerregistry/pkg/compression"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/backends/docker"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
	"github.com/belay-run/belay/state"
)

func create(t *testing.T, b *docker.Backend, spec container.ContainerSpec) container.Handle {
	t.Helper()
	h, err := b.Create(t.Context(), spec)
	testbed.Check(t, err)
	return h
}

func TestPullIfAbsent(t *testing.T) {
	testbed.UseInit(t)
	b, registry := newBackend(t, state.NewMemoryBlobs()), testbed.NewRegistry(t)
	img := testbed.Image(t, v1.Config{Env: []string{"UNIQUE=" + rand.Text()}}, testbed.Layer(t, testbed.BusyboxFiles(t)))
	tag := registry.Push(t, "app:1", img)
	hash, err := img.Digest()
	testbed.Check(t, err)
	pinned := registry.Host + "/app@" + hash.String()
	registry.Login(t)

	_, err = b.Create(t.Context(), container.ContainerSpec{Image: pinned})
	testbed.WantErr(t, err, container.ErrImageNotFound, pinned)
	h, err := b.Create(t.Context(), container.ContainerSpec{Image: pinned, PullIfAbsent: true})
	if errors.Is(err, container.ErrUnavailable) {
		testbed.Need(t, "a daemon that shares this process's loopback interface", err)
	}
	testbed.Check(t, err)
	testbed.Equal(t, "resolved", h.ResolvedImageDigest, pinned)
	fromTag, err := b.PrepareImage(t.Context(), tag, nil)
	testbed.Check(t, err)
	testbed.Equal(t, "the tag, pinned", fromTag, pinned)
	_, err = b.PrepareImage(t.Context(), registry.Host+"/app:2", nil)
	testbed.WantErr(t, err, container.ErrImageNotFound, "app:2")

	ref, err := b.Snapshot(t.Context(), h)
	testbed.Check(t, errors.Join(err, b.Destroy(t.Context(), h)))
	_, err = dockertest.Client(t).ImageRemove(t.Context(), tag, dockerimage.RemoveOptions{Force: true})
	testbed.Check(t, err)
	_, err = b.Restore(t.Context(), ref, "")
	testbed.WantErr(t, err, container.ErrImageNotFound)
}

func TestNetworkHelperAndCap(t *testing.T) {
	testbed.UseInit(t)
	b := newBackend(t, state.NewMemoryBlobs(), docker.WithSnapshotMaxBlobBytes(10_000))
	zstd := testbed.Layer(t, testbed.BusyboxFiles(t), tarball.WithCompression(compression.ZStd), tarball.WithMediaType(types.OCILayerZStd))
	h := create(t, b, container.ContainerSpec{
		Image: testbed.Layout(t, testbed.Image(t, v1.Config{}, zstd)), Network: container.Network{Mode: container.NetworkFull},
	})
	testbed.Contains(t, testbed.Sh(t, b, h, "ip route"), "default via")

	testbed.Sh(t, b, h, "(while echo noise; do echo >> /ticks; sleep 0.01; done) &")
	testbed.Sh(t, b, h, "rm /ticks; for i in $(seq 500); do [ -e /ticks ] && exit; sleep 0.01; done; echo the writer died of its pipe; false")

	// The helper container is in the sandbox's PID namespace, and so within its reach.
	testbed.Sh(t, b, h, "head -c 50000 /dev/urandom > /big; kill -9 $(ps -o pid,args | awk '$2 == \"/belay-init\" { print $1 }') || true")
	_, err := b.Snapshot(t.Context(), h)
	if tooLarge, ok := errors.AsType[*docker.ErrSnapshotTooLarge](err); !ok || tooLarge.Limit != 10_000 {
		t.Errorf("got error %v", err)
	}
}

// proxy returns a client whose requests go to the daemon, and are counted.
func proxy(t *testing.T, requests *atomic.Int32) *client.Client {
	return through(t, &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
		// How often a command is polled depends on the machine's speed.
		if !strings.HasSuffix(r.In.URL.Path, "/json") {
			requests.Add(1)
		}
	}})
}

// through returns a client whose requests go to the daemon by way of a proxy.
func through(t *testing.T, proxy *httputil.ReverseProxy) *client.Client {
	daemon, rewrite := dockertest.Client(t), proxy.Rewrite
	// The daemon may keep the stream of a dead container open, and the proxy would wait on it for ever.
	serving, stop := context.WithCancel(context.WithoutCancel(t.Context()))
	t.Cleanup(stop)
	transport := &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		conn, err := daemon.Dialer()(ctx)
		if err == nil {
			context.AfterFunc(serving, func() { _ = conn.Close() })
		}
		return conn, err
	}}
	proxy.Transport, proxy.FlushInterval, proxy.Rewrite = transport, -1, func(r *httputil.ProxyRequest) {
		r.Out.URL.Scheme, r.Out.URL.Host = "http", "docker"
		rewrite(r)
	}
	server := httptest.NewServer(proxy)
	t.Cleanup(func() { server.Close(); transport.CloseIdleConnections() })
	cli, err := client.NewClientWithOpts(client.WithHost("tcp://"+server.Listener.Addr().String()), client.WithAPIVersionNegotiation())
	testbed.Check(t, err)
	t.Cleanup(func() { _ = cli.Close() })
	return cli
}

// The daemon is made to look like a current one on the containerd image store.
func TestNewerDaemonWithoutGraphDriver(t *testing.T) {
	testbed.UseInit(t)
	daemon := dockertest.Client(t)
	_, err := daemon.ServerVersion(t.Context())
	testbed.Check(t, err)
	versioned := regexp.MustCompile(`^/v[0-9.]+`)
	var asked sync.Map
	cli := through(t, &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			asked.Store(versioned.FindString(r.In.URL.Path), true)
			r.Out.URL.Path = versioned.ReplaceAllString(r.In.URL.Path, "/v"+daemon.ClientVersion())
		},
		ModifyResponse: func(r *http.Response) error {
			if r.Header.Set("Api-Version", "1.52"); !strings.HasSuffix(r.Request.URL.Path, "/json") {
				return nil
			}
			body, err := io.ReadAll(r.Body)
			r.Body = io.NopCloser(bytes.NewReader(bytes.ReplaceAll(body, []byte(`"GraphDriver"`), []byte(`"UnknownToUs"`))))
			return err
		},
	})
	b, err := docker.New(cli, rand.Text(), state.NewMemoryBlobs())
	testbed.Check(t, err)
	defer b.Close()
	h := create(t, b, container.ContainerSpec{Image: testbed.BusyboxLayout(t)})
	testbed.Sh(t, b, h, "echo kept > /file")
	ref, err := b.Snapshot(t.Context(), h)
	testbed.Check(t, err)
	h, err = b.Restore(t.Context(), ref, "")
	testbed.Check(t, err)
	testbed.Equal(t, "file", testbed.Sh(t, b, h, "cat /file"), "kept")
	_, newest := asked.Load("/v" + api.DefaultVersion)
	testbed.Equal(t, "the newest version that both know was used", newest, true)
}

// unending is a stream that falls silent where it would end.
type unending struct {
	io.ReadWriteCloser
	closed <-chan struct{}
	close  context.CancelFunc
}

func (u unending) Read(p []byte) (int, error) {
	n, err := u.ReadWriteCloser.Read(p)
	if err != nil {
		<-u.closed
	}
	return n, err
}

func (u unending) Close() error {
	u.close()
	return u.ReadWriteCloser.Close()
}

// The daemon does this by itself, but only when an exec and its container end in the same instant.
func TestCommandWhoseStreamOutlivesItsContainer(t *testing.T) {
	testbed.UseInit(t)
	var silencing atomic.Bool
	cli := through(t, &httputil.ReverseProxy{
		Rewrite: func(*httputil.ProxyRequest) {},
		ModifyResponse: func(r *http.Response) error {
			if stream, ok := r.Body.(io.ReadWriteCloser); ok && silencing.Load() {
				closed, cancel := context.WithCancel(t.Context())
				r.Body = unending{stream, closed.Done(), cancel}
			}
			return nil
		},
	})
	run := rand.Text()
	b, err := docker.New(cli, run, state.NewMemoryBlobs())
	testbed.Check(t, err)
	defer b.Close()
	h := create(t, b, container.ContainerSpec{Image: testbed.BusyboxLayout(t)})
	silencing.Store(true)
	chunks, results, err := b.Exec(t.Context(), h, container.Cmd{Argv: []string{"sh", "-c", "echo started; sleep 600"}})
	testbed.Check(t, err)
	testbed.Equal(t, "output", string((<-chunks).Data), "started\n")
	for _, c := range dockertest.Containers(t, cli, run) {
		_ = cli.ContainerKill(t.Context(), c.ID, "KILL") // the helper may have gone with the sandbox
	}
	select {
	case result := <-results:
		testbed.WantErr(t, result.Err, container.ErrUnavailable, "lost")
	case <-time.After(time.Minute):
		t.Error("the command is still waited for")
	}
}

func TestRequestsDoNotGrowWithFiles(t *testing.T) {
	testbed.LongOnly(t)
	testbed.UseInit(t)
	files := testbed.BusyboxFiles(t)
	for i := range 1000 {
		files = append(files, testbed.File{Name: fmt.Sprintf("old/%d", i)})
	}
	image := testbed.Layout(t, testbed.Image(t, v1.Config{}, testbed.Layer(t, files)))
	for _, opts := range [][]docker.Option{nil, {docker.WithPlainAPI()}} {
		var requests atomic.Int32
		b, err := docker.New(proxy(t, &requests), rand.Text(), state.NewMemoryBlobs(), opts...)
		testbed.Check(t, err)
		h := create(t, b, container.ContainerSpec{Image: image})
		testbed.Sh(t, b, h, "rm /old/*; mkdir -p $(seq -w 100 | sed 's|^|/new/|'); for d in /new/*; do for f in $(seq 10); do echo > $d/$f; done; done")
		requests.Store(0)
		ref, err := b.Snapshot(t.Context(), h)
		testbed.Check(t, err)
		h, err = b.Restore(t.Context(), ref, "")
		testbed.Check(t, err)
		if n := requests.Load(); n > 30 {
			t.Errorf("a snapshot and a restore of 2,000 changes took %d requests", n)
		}
		testbed.Equal(t, "files", testbed.Sh(t, b, h, "find /old -type f | wc -l; find /new -type f | wc -l"), "0\n1000")
		testbed.Check(t, b.Close())
	}
}

func TestNewChecksArguments(t *testing.T) {
	t.Setenv("DOCKER_HOST", "unix://"+filepath.Join(t.TempDir(), "absent"))
	cli, err := docker.NewClient()
	testbed.Check(t, err)
	defer cli.Close()
	blobs := state.NewMemoryBlobs()
	_, err = docker.New(nil, "run", blobs)
	testbed.WantErr(t, err, container.ErrInvalid, "client")
	_, err = docker.New(cli, "run", blobs, docker.WithSnapshotMaxBlobBytes(-1))
	testbed.WantErr(t, err, container.ErrInvalid, "positive")

	b, err := docker.New(cli, "run", blobs)
	testbed.Check(t, err)
	_, err = b.Create(t.Context(), container.ContainerSpec{Image: "any"})
	testbed.WantErr(t, err, container.ErrUnavailable, "absent", "DOCKER_HOST")
}

func TestNewClientHonoursContexts(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"current", "named"} {
		meta := filepath.Join(dir, "contexts", "meta", digest.FromString(name).Encoded())
		testbed.Check(t, os.MkdirAll(meta, 0o700))
		text := fmt.Sprintf(`{"Name": %q, "Metadata": {}, "Endpoints": {"docker": {"Host": "unix:///%[1]s.sock"}}}`, name)
		testbed.Check(t, os.WriteFile(filepath.Join(meta, "meta.json"), []byte(text), 0o600))
	}
	testbed.Check(t, os.WriteFile(filepath.Join(dir, "config.json"), []byte(`{"currentContext": "current"}`), 0o600))
	t.Setenv("DOCKER_CONFIG", dir)
	for _, c := range []struct{ host, context, want string }{
		{"", "", "unix:///current.sock"}, {"", "named", "unix:///named.sock"}, {"unix:///host.sock", "named", "unix:///host.sock"},
	} {
		t.Setenv("DOCKER_HOST", c.host)
		t.Setenv("DOCKER_CONTEXT", c.context)
		cli, err := docker.NewClient()
		testbed.Check(t, err)
		testbed.Equal(t, "host", cli.DaemonHost(), c.want)
	}
	t.Setenv("DOCKER_HOST", "")
	t.Setenv("DOCKER_CONTEXT", "absent")
	_, err := docker.NewClient()
	testbed.WantErr(t, err, container.ErrInvalid, `"absent"`)
}

// Every restore makes sure of the working directory in this way.
func TestPlainCopyOfNothingNewLeavesTheSnapshot(t *testing.T) {
	t.Parallel()
	b, ctx := newBackend(t, state.NewMemoryBlobs(), docker.WithPlainAPI()), t.Context()
	image, err := b.PrepareImage(ctx, testbed.BusyboxLayout(t), nil)
	testbed.Check(t, err)
	h, err := b.Create(ctx, container.ContainerSpec{Image: image, Workdir: "/work"})
	testbed.Check(t, err)
	testbed.Sh(t, b, h, "touch -t 200001010000 /")
	before, err := b.Snapshot(ctx, h)
	testbed.Check(t, err)
	testbed.Check(t, b.CopyIn(ctx, h, "/work", bytes.NewReader(testbed.Tar(t))))
	after, err := b.Snapshot(ctx, h)
	testbed.Check(t, err)
	testbed.Equal(t, "snapshot", after, before)
}
