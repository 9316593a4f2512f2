package guest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/procs"
)

// Sidecar is the host's connection to belay-init in a container that shares a
// sandbox's PID namespace. From there it sees the files as commands do, and can
// read them while the sandbox is paused. It is not safe for concurrent use.
type Sidecar struct {
	wire   *wire
	hangUp func()
}

// NewSidecar speaks to a sidecar over r and w, which hangUp must close.
func NewSidecar(r io.Reader, w io.Writer, hangUp func()) *Sidecar {
	return &Sidecar{newWire(r, w), hangUp}
}

// Broken reports whether the connection is of no more use. Cancelling a call breaks it.
func (s *Sidecar) Broken() bool { return s.wire.broken }

// call sends req, runs the exchange, and hangs up if ctx ends first.
func (s *Sidecar) call(ctx context.Context, req *message, exchange func() error) error {
	stop := context.AfterFunc(ctx, s.hangUp)
	err := s.wire.send(req)
	if err == nil {
		err = exchange()
	}
	if !stop() {
		s.wire.broken = true
		return ctx.Err()
	}
	return err
}

func (s *Sidecar) ask(ctx context.Context, req *message) (reply *message, err error) {
	err = s.call(ctx, req, func() (err error) {
		if reply, err = s.wire.receive(); err != nil {
			return err
		}
		return reply.err()
	})
	return reply, err
}

func (s *Sidecar) push(ctx context.Context, req *message, entries fstree.Stream) error {
	return s.call(ctx, req, func() error {
		cause := entries(s.wire.sendEntry)
		if err := s.wire.finish(new(message), cause); err != nil {
			return err
		}
		reply, err := s.wire.receive()
		if cause != nil {
			return cause
		}
		return errors.Join(err, reply.err())
	})
}

func (s *Sidecar) pull(ctx context.Context, req *message, sink fstree.Sink) error {
	return s.call(ctx, req, func() error {
		in := inbound{wire: s.wire}
		err := in.entries(sink)
		// A new sidecar costs less than reading the rest of what may be a huge stream.
		s.wire.broken = s.wire.broken || in.next == nil || !in.next.End
		return err
	})
}

// Hello makes sure that the sidecar answers and can reach the sandbox's files.
func (s *Sidecar) Hello(ctx context.Context) error {
	reply, err := s.ask(ctx, &message{Op: opHello})
	if err != nil {
		return err
	}
	return checkProtocol(reply.Protocol)
}

// Scan lists all files below root, an absolute path in the sandbox.
func (s *Sidecar) Scan(ctx context.Context, root string, exclude fstree.Filter) (*fstree.Node, error) {
	reply, err := s.ask(ctx, &message{Op: opScan, Root: root, Exclude: exclude})
	if err != nil {
		return nil, err
	}
	if err := reply.Tree.Check(); err != nil {
		return nil, fmt.Errorf("the sandbox's helper sent a bad listing: %w", err)
	}
	return reply.Tree, nil
}

// Read is fstree.Source.Read for the files below root.
func (s *Sidecar) Read(ctx context.Context, root string, paths []string, fn func(int, io.Reader) error) error {
	next := 0
	err := s.pull(ctx, &message{Op: opRead, Root: root, Paths: paths}, func(e fstree.Entry, content io.Reader) error {
		if next == len(paths) || e.Path != paths[next] {
			return fmt.Errorf("the sandbox's helper sent %q out of turn", e.Path)
		}
		next++
		return fn(next-1, content)
	})
	if err == nil && next < len(paths) {
		err = fmt.Errorf("the sandbox's helper left out %q", paths[next])
	}
	return err
}

// Apply is rootfs.Root.Apply on the files below root.
func (s *Sidecar) Apply(ctx context.Context, root string, layer fstree.Stream) error {
	return s.push(ctx, &message{Op: opApply, Root: root}, layer)
}

// CopyIn is rootfs.Root.CopyIn.
func (s *Sidecar) CopyIn(ctx context.Context, owner fstree.Owner, entries fstree.Stream) error {
	return s.push(ctx, &message{Op: opCopyIn, Owner: owner}, entries)
}

// Give is rootfs.Root.Give.
func (s *Sidecar) Give(ctx context.Context, gift fstree.Gift) error {
	_, err := s.ask(ctx, &message{Op: opGive, Gift: gift})
	return err
}

// CopyOut is rootfs.Root.CopyOut.
func (s *Sidecar) CopyOut(ctx context.Context, p string, sink fstree.Sink) error {
	return s.pull(ctx, &message{Op: opCopyOut, Paths: []string{p}}, sink)
}

// IsFile reports whether any of paths leads to a regular file.
func (s *Sidecar) IsFile(ctx context.Context, paths []string) (bool, error) {
	reply, err := s.ask(ctx, &message{Op: opIsFile, Paths: paths})
	return err == nil && reply.Found, err
}

// Processes lists the live processes of the sandbox's container, belay's own among them.
func (s *Sidecar) Processes(ctx context.Context) ([]procs.Process, error) {
	reply, err := s.ask(ctx, &message{Op: opProcesses})
	if err != nil {
		return nil, err
	}
	return reply.Processes, nil
}

// Kill is procs.Table.Kill.
func (s *Sidecar) Kill(ctx context.Context, tag procs.Tag, grace time.Duration) error {
	_, err := s.ask(ctx, &message{Op: opKill, Tag: tag, Grace: grace})
	return err
}
