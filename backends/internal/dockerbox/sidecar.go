package dockerbox

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"sync"
	"time"

	dockercontainer "github.com/docker/docker/api/types/container"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/guest"
	"github.com/belay-run/belay/internal/image"
	"github.com/belay-run/belay/internal/procs"
	"github.com/belay-run/belay/state"
)

// sidecar is Access through belay-init in a second container, which users know as
// the helper. Each call takes a connection of its own. The sandbox can kill the
// sidecar, which is then replaced.
type sidecar struct {
	daemon *Daemon
	target Container

	// starting guards id, the sidecar's container.
	starting sync.Mutex
	id       string

	mu     sync.Mutex
	idle   []*connection
	closed bool
}

type connection struct {
	*guest.Sidecar
	*stream
}

// with calls fn, if there is one, with a connection that has just answered.
func (s *sidecar) with(ctx context.Context, fn func(*guest.Sidecar) error) error {
	conn := s.takeIdle()
	for ; conn != nil && hello(ctx, conn, 2*time.Second) != nil; conn = s.takeIdle() {
		conn.close()
	}
	if conn == nil {
		var err error
		if conn, err = s.connect(ctx); err != nil {
			return err
		}
	}
	defer s.release(conn)
	if fn == nil {
		return nil
	}
	defer conn.watch()()
	err := fn(conn.Sidecar)
	if errors.Is(err, guest.ErrHungUp) {
		err = fault.Newf(container.ErrUnavailable, "%w", err)
	}
	return err
}

func hello(ctx context.Context, conn *connection, patience time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return conn.Hello(ctx)
}

func (s *sidecar) takeIdle() (conn *connection) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.idle) > 0 {
		conn, s.idle = s.idle[0], s.idle[1:]
	}
	return conn
}

func (s *sidecar) release(conn *connection) {
	s.mu.Lock()
	keep := !conn.Broken() && !s.closed && len(s.idle) < 4
	if keep {
		s.idle = slices.Insert(s.idle, 0, conn)
	}
	s.mu.Unlock()
	if !keep {
		conn.close()
	}
}

func (s *sidecar) Close() {
	s.starting.Lock()
	defer s.starting.Unlock()
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	for conn := s.takeIdle(); conn != nil; conn = s.takeIdle() {
		conn.close()
	}
}

func (s *sidecar) connect(ctx context.Context) (*connection, error) {
	s.starting.Lock()
	defer s.starting.Unlock()
	if s.closed {
		return nil, guest.ErrHungUp
	}
	if s.id != "" {
		if conn, err := s.dial(ctx); err == nil || ctx.Err() != nil {
			return conn, err
		}
		if err := s.daemon.Remove(ctx, s.id); err != nil {
			return nil, err
		}
	}
	var conn *connection
	err := s.start(ctx)
	if err == nil {
		conn, err = s.dial(ctx)
	}
	// The runtime has many ways of saying that there was no process to join.
	if err != nil && !errors.Is(err, container.ErrUnavailable) && s.daemon.hasExited(ctx, s.target.ID) {
		err = fault.Newf(container.ErrUnavailable, "the container exited while its helper was starting")
	}
	return conn, err
}

func (s *sidecar) start(ctx context.Context) error {
	d := s.daemon
	img, err := d.sidecarImage(ctx)
	if err != nil {
		return err
	}
	// One capability more than the sandbox lets it into the sandbox's processes, and keeps them out of it.
	host := confine(append(slices.Clone(sandbox.Capabilities), "CAP_SYS_PTRACE"))
	host.PidMode = dockercontainer.PidMode("container:" + s.target.ID)
	host.ReadonlyRootfs = true
	config := &dockercontainer.Config{
		Image: img, Entrypoint: []string{"/belay-init", "hold"}, OpenStdin: true, NetworkDisabled: true, Labels: d.Labels(s.target.SandboxID),
	}
	if s.id, err = d.create(ctx, "helper", config, host); err != nil {
		return err
	}
	return d.Classify("start the sandbox's helper", d.Client.ContainerStart(ctx, s.id, dockercontainer.StartOptions{}))
}

func (s *sidecar) dial(ctx context.Context) (*connection, error) {
	stream, err := s.daemon.openStream(ctx, s.id, dockercontainer.ExecOptions{Cmd: []string{"/belay-init", "sidecar"}})
	if err != nil {
		return nil, err
	}
	conn := &connection{guest.NewSidecar(stream.in, stream.out, stream.close), stream}
	defer conn.watch()()
	if err := hello(ctx, conn, time.Minute); err != nil {
		conn.close()
		return nil, stream.explain(err)
	}
	return conn, nil
}

// sidecarImage returns an image that holds belay-init and nothing else.
func (d *Daemon) sidecarImage(ctx context.Context) (string, error) {
	d.sidecarMu.Lock()
	defer d.sidecarMu.Unlock()
	if d.sidecarImageID != "" {
		return d.sidecarImageID, nil
	}
	program, err := os.ReadFile(d.initPath)
	if err != nil {
		return "", err
	}
	// The tag follows from the program, so an image that the daemon has need not be made just to learn its name.
	tag := "localhost/belay-helper:" + digest.FromBytes(program).Encoded()
	img, _, err := d.inspect(ctx, tag)
	if errors.Is(err, container.ErrImageNotFound) {
		img, err = d.loadSidecarImage(ctx, program, tag)
	}
	if err != nil {
		return "", err
	}
	d.sidecarImageID = img.ID
	return img.ID, nil
}

func (d *Daemon) loadSidecarImage(ctx context.Context, program []byte, tag string) (*Image, error) {
	blobs := state.NewMemoryBlobs()
	manifest, err := image.FromFiles(ctx, blobs, d.arch, func(sink fstree.Sink) error {
		return sink(programEntry("belay-init", program), bytes.NewReader(program))
	})
	if err != nil {
		return nil, err
	}
	if err := d.load(ctx, blobs, manifest, d.arch, tag); err != nil {
		return nil, err
	}
	img, _, err := d.inspect(ctx, tag)
	return img, err
}

func (s *sidecar) HasFile(ctx context.Context, paths []string) (found bool, err error) {
	err = s.with(ctx, func(c *guest.Sidecar) error {
		found, err = c.IsFile(ctx, paths)
		return err
	})
	return found, err
}

func (s *sidecar) CopyIn(ctx context.Context, owner fstree.Owner, entries fstree.Stream) error {
	return s.with(ctx, func(c *guest.Sidecar) error { return c.CopyIn(ctx, owner, entries) })
}

func (s *sidecar) CopyOut(ctx context.Context, p string, sink fstree.Sink) error {
	return s.with(ctx, func(c *guest.Sidecar) error { return c.CopyOut(ctx, p, sink) })
}

func (s *sidecar) Apply(ctx context.Context, root string, layer fstree.Stream) error {
	return s.with(ctx, func(c *guest.Sidecar) error { return c.Apply(ctx, root, layer) })
}

func (s *sidecar) kill(ctx context.Context, tag procs.Tag) error {
	return s.with(ctx, func(c *guest.Sidecar) error { return c.Kill(ctx, tag, sandbox.KillGrace) })
}

func (s *sidecar) Source(root string, exclude fstree.Filter) fstree.Source {
	return sidecarSource{s, root, exclude}
}

type sidecarSource struct {
	*sidecar
	root    string
	exclude fstree.Filter
}

func (s sidecarSource) Scan(ctx context.Context, _ *fstree.Node) (tree *fstree.Node, err error) {
	err = s.with(ctx, func(c *guest.Sidecar) error {
		tree, err = c.Scan(ctx, s.root, s.exclude)
		return err
	})
	return tree, err
}

func (s sidecarSource) Read(ctx context.Context, paths []string, fn func(int, io.Reader) error) error {
	return s.with(ctx, func(c *guest.Sidecar) error { return c.Read(ctx, s.root, paths, fn) })
}
