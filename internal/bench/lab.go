package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/docker/docker/client"

	"github.com/belay-run/belay/backends/compose"
	"github.com/belay-run/belay/backends/docker"
	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/state"
)

// lab is the set-up of one row.
type lab struct {
	ctx      context.Context //nolint:containedctx // every call would take the same one
	dir      string
	docker   *client.Client
	cleanups []func()
	// image is a busybox root filesystem, and tree is Go's source as a tar file.
	image, tree string
}

func newLab(ctx context.Context) *lab {
	l := &lab{ctx: ctx, dir: must(os.MkdirTemp("/var/tmp", "belay-bench-")), docker: must(docker.NewClient())}
	l.image, l.tree = filepath.Join(l.dir, "image.tar"), filepath.Join(l.dir, "tree.tar")
	l.host(nil, `mkdir -p root/bin root/tmp root/workspace; cp "$(command -v busybox)" root/bin
		for name in $(busybox --list); do [ $name = busybox ] || ln -s busybox root/bin/$name; done
		tar -cf image.tar --mtime=@0 --sort=name -C root .; tar -cf tree.tar -C "$(go env GOROOT)/src" .`)
	return l
}

func (l *lab) later(cleanup func()) { l.cleanups = append(l.cleanups, cleanup) }

func (l *lab) close() {
	for _, cleanup := range slices.Backward(l.cleanups) {
		cleanup()
	}
	_, _ = l.docker.Close(), os.RemoveAll(l.dir)
}

// host runs a script in the lab's directory, and times it if m is set.
func (l *lab) host(m *meter, script string) string {
	cmd := exec.CommandContext(l.ctx, "sh", "-ec", script)
	var out strings.Builder
	cmd.Dir, cmd.Stdout, cmd.Stderr = l.dir, &out, os.Stderr
	cmd.Env = append(os.Environ(), "RESTIC_REPOSITORY=repo", "RESTIC_PASSWORD=bench", "RESTIC_CACHE_DIR="+filepath.Join(l.dir, "restic-cache"))
	if m == nil {
		m = new(meter)
	}
	m.time(func() { check(cmd.Run()) })
	// A child starts out with its parent's peak, so a figure below that says nothing.
	if peak := cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss << 10; peak > memoryField("/proc/self/status", "VmHWM:") {
		m.peak = peak
	}
	return strings.TrimSpace(out.String())
}

func (l *lab) fetch(url string) string {
	resp, err := http.DefaultClient.Do(must(http.NewRequestWithContext(l.ctx, http.MethodGet, url, nil)))
	check(err)
	defer resp.Body.Close()
	return strings.TrimSpace(string(must(io.ReadAll(resp.Body))))
}

func dirSize(dir string) (size int64) {
	check(filepath.WalkDir(dir, func(_ string, d fs.DirEntry, err error) error {
		if err == nil && d.Type().IsRegular() {
			size += must(d.Info()).Size()
		}
		return err
	}))
	return size
}

// site is a backend with a store of its own.
type site struct {
	*lab
	engine.Backend
	name   string
	store  *state.Store
	pinned string
}

// The backends that rows measure.
const (
	onLocal  = "belay, local"
	onDocker = "belay, Docker"
)

const noCap = 1 << 40

func (l *lab) site(name string) *site {
	s := &site{lab: l, name: name, store: must(state.Open(must(os.MkdirTemp(l.dir, "store-"))))}
	// A warning would mean that something other than the usual path is being measured.
	warn := func(message string) { check(fmt.Errorf("warning: %s", message)) }
	if name == onLocal {
		s.Backend = must(local.New(s.store.Dir(), "bench", s.store.Blobs(), local.WithWarnings(warn), local.WithSnapshotMaxBlobBytes(noCap)))
	} else {
		s.Backend = must(compose.New(l.docker, "bench-"+rand.Text(), s.store.Blobs(), compose.WithWarnings(warn), compose.WithSnapshotMaxBlobBytes(noCap)))
	}
	l.later(func() { _ = s.Close() })
	s.pinned = must(s.PrepareImage(l.ctx, l.image, nil))
	s.create().destroy() // so that the image is unpacked
	return s
}

// box is one of belay's sandboxes.
type box struct {
	*site
	container.Handle
}

func (s *site) create() box {
	return box{s, must(s.Create(s.ctx, container.ContainerSpec{Image: s.pinned, Workdir: "/workspace"}))}
}

func (s *site) restore(ref container.SnapshotRef) box { return box{s, must(s.Restore(s.ctx, ref, ""))} }

func (b box) destroy() { check(b.Destroy(b.ctx, b.Handle)) }

func (b box) run(out io.Writer, argv ...string) {
	chunks, results, err := b.Exec(b.ctx, b.Handle, container.Cmd{Argv: argv})
	check(err)
	for chunk := range chunks {
		must(out.Write(chunk.Data))
	}
	if result := <-results; result.ExitCode != 0 {
		check(fmt.Errorf("%q exited with %d (%v)", argv, result.ExitCode, result.Err))
	}
}

func (b box) sh(script string) string {
	var out strings.Builder
	b.run(&out, "sh", "-ec", script)
	return strings.TrimSpace(out.String())
}

func (b box) withTree() box {
	tree := must(os.Open(b.tree))
	defer tree.Close()
	check(b.CopyIn(b.ctx, b.Handle, ".", tree))
	return b
}

func (b box) snapshot() container.SnapshotRef { return must(b.Snapshot(b.ctx, b.Handle)) }

// growing calls work, and notes what it adds to dir.
func (m *meter) growing(dir string, work func()) {
	before := dirSize(dir)
	work()
	m.stored = dirSize(dir) - before
}

func (s *site) blobsDir() string { return filepath.Join(s.store.Dir(), "blobs") }

func (b box) timeSnapshot(m *meter) {
	m.growing(b.blobsDir(), func() { m.ours(func() { b.snapshot() }) })
}
