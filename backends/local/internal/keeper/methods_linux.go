package keeper

//revive:disable:exported These are lifecycle.Runtime's.

import (
	"context"
	"io"
	"syscall"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/lifecycle"
)

func (c *Client) Create(ctx context.Context, spec *lifecycle.Spec) ([]string, error) {
	f, err := c.ask(ctx, &request{Method: "Create", Spec: spec})
	return f.Warnings, err
}

func (c *Client) Start(ctx context.Context, spec *lifecycle.Spec) (lifecycle.Status, error) {
	f, err := c.ask(ctx, &request{Method: "Start", Spec: spec})
	return f.Status, err
}

func (c *Client) Status(ctx context.Context, id string) (lifecycle.Status, error) {
	f, err := c.ask(ctx, &request{Method: "Status", ID: id})
	return f.Status, err
}

func (c *Client) Wait(ctx context.Context, id string) (lifecycle.Status, error) {
	f, err := c.ask(ctx, &request{Method: "Wait", ID: id})
	return f.Status, err
}

func (c *Client) Signal(ctx context.Context, id string, signal syscall.Signal) error {
	return c.do(ctx, &request{Method: "Signal", ID: id, Signal: signal}, nil, nil)
}

func (c *Client) Pause(ctx context.Context, id string, paused bool) error {
	return c.do(ctx, &request{Method: "Pause", ID: id, Paused: paused}, nil, nil)
}

func (c *Client) Usage(ctx context.Context, id string) (lifecycle.Usage, error) {
	f, err := c.ask(ctx, &request{Method: "Usage", ID: id})
	return f.Usage, err
}

func (c *Client) Remove(ctx context.Context, id string) error {
	return c.do(ctx, &request{Method: "Remove", ID: id}, nil, nil)
}

func (c *Client) Input(ctx context.Context, id string, r io.Reader) error {
	return c.do(ctx, &request{Method: "Input", ID: id}, r, nil)
}

func (c *Client) Output(ctx context.Context, id string, opts lifecycle.OutputOptions, fn func(lifecycle.Chunk) error) error {
	_, err := c.call(ctx, &request{Method: "Output", ID: id, Output: opts}, nil, func(f *frame) error { return fn(*f.Chunk) })
	return err
}

func (c *Client) Exec(ctx context.Context, id, execID string, process *lifecycle.Process, stdio lifecycle.Stdio) (lifecycle.Exit, error) {
	f, err := c.call(ctx, &request{Method: "Exec", ID: id, ExecID: execID, Process: process}, stdio.Stdin, func(f *frame) error {
		if f.Chunk != nil {
			stdio.Output(*f.Chunk)
		} else {
			stdio.Started(f.Started)
		}
		return nil
	})
	return f.Exit, err
}

func (c *Client) Resize(ctx context.Context, id, execID string, size container.TerminalSize) error {
	return c.do(ctx, &request{Method: "Resize", ID: id, ExecID: execID, Size: size}, nil, nil)
}

func (c *Client) Stat(ctx context.Context, root *lifecycle.Rootfs, path string) (lifecycle.FileInfo, error) {
	f, err := c.ask(ctx, &request{Method: "Stat", Rootfs: root, Path: path})
	return f.Info, err
}

func (c *Client) CopyOut(ctx context.Context, root *lifecycle.Rootfs, path, name string, archive io.Writer) error {
	return c.do(ctx, &request{Method: "CopyOut", Rootfs: root, Path: path, Name: name}, nil, archive)
}

func (c *Client) CopyIn(ctx context.Context, root *lifecycle.Rootfs, path string, opts lifecycle.CopyOptions, archive io.Reader) error {
	return c.do(ctx, &request{Method: "CopyIn", Rootfs: root, Path: path, Copy: opts}, archive, nil)
}

func (c *Client) Changes(ctx context.Context, root *lifecycle.Rootfs) ([]lifecycle.Change, error) {
	f, err := c.ask(ctx, &request{Method: "Changes", Rootfs: root})
	return f.Changes, err
}

func (c *Client) Layer(ctx context.Context, root *lifecycle.Rootfs, layer io.Writer) error {
	return c.do(ctx, &request{Method: "Layer", Rootfs: root}, nil, layer)
}

func (c *Client) Connect(ctx context.Context, id string, endpoints []lifecycle.Endpoint) error {
	return c.do(ctx, &request{Method: "SetEndpoints", ID: id, Endpoints: endpoints}, nil, nil)
}

func (c *Client) RemoveNetwork(ctx context.Context, id string) error {
	return c.do(ctx, &request{Method: "RemoveNetwork", ID: id}, nil, nil)
}
