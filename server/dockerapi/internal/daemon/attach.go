package daemon

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/events"
	"github.com/moby/term"

	belay "github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/lifecycle"
)

// Client is a client's end of a process's streams.
type Client struct {
	// In is read until it ends, even after the call that it was for has returned.
	In             io.Reader
	Stdout, Stderr io.Writer
}

// Connect answers a client whose request is good. From then on it can be told of no error.
type Connect func(terminal bool) (Client, error)

// only discards the streams that were not asked for.
func (c Client) only(stdout, stderr bool) Client {
	if !stdout {
		c.Stdout = io.Discard
	}
	if !stderr {
		c.Stderr = io.Discard
	}
	return c
}

func (c Client) write(chunk lifecycle.Chunk) error {
	w := c.Stdout
	if chunk.Stream == belay.Stderr {
		w = c.Stderr
	}
	_, err := w.Write(chunk.Data)
	return err
}

func parseDetachKeys(text string) ([]byte, error) {
	keys, err := term.ToBytes(cmp.Or(text, "ctrl-p,ctrl-q"))
	if err != nil {
		return nil, invalid("Invalid detach keys (%s) provided", text)
	}
	return keys, nil
}

// watchedInput tells ended how its reader ended.
type watchedInput struct {
	io.Reader
	ended func(detached bool)
}

func (w watchedInput) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	if err != nil {
		w.ended(errors.As(err, new(term.EscapeError)))
	}
	return n, err
}

// Attach joins a client to a container's main process, in its current run or else its next.
func (d *Daemon) Attach(ctx context.Context, ref string, opts container.AttachOptions, connect Connect) error {
	keys, err := parseDetachKeys(opts.DetachKeys)
	if err != nil {
		return err
	}
	var status lifecycle.Status
	var starts, exits int
	c, err := d.find(ref, func(c *box) error {
		if c.status.Paused || c.restarting {
			return c.usable()
		}
		status, starts, exits = c.status, c.starts, c.exits
		c.readers++
		return nil
	})
	if err != nil {
		return err
	}
	defer d.update(c, func() { c.readers-- })
	wasRunning := status.Running
	if wasRunning {
		if status, err = d.Runtime.Status(ctx, c.ID); err != nil {
			return err
		}
	}
	client, err := connect(c.Config.Tty)
	if err != nil {
		return err
	}
	client = client.only(opts.Stdout, opts.Stderr)
	from := status.OutputEnd
	switch {
	case opts.Logs && wasRunning && opts.Stream:
		from = 0
	case opts.Logs:
		err = d.Runtime.Output(ctx, c.ID, lifecycle.OutputOptions{}, client.write)
	}
	began := wasRunning
	if err == nil && opts.Stream && !began {
		err = d.await(ctx, c, func() bool {
			began = c.status.Running || c.exits > exits
			return c.starts > starts || c.spent
		})
	}
	if err != nil || !opts.Stream || !began {
		return err
	}

	var feeding sync.WaitGroup
	defer feeding.Wait()
	attached, detach := context.WithCancel(ctx)
	defer detach()
	if opts.Stdin && c.Config.OpenStdin {
		feeding.Go(func() { d.feed(attached, c, client.In, keys, detach) })
	}
	if err = d.follow(attached, c, lifecycle.OutputOptions{From: from, Follow: true, Lossless: true}, exits, client.write); attached.Err() != nil {
		return nil
	}
	return err
}

// feed passes a client's input on. Unless its end is the end of the container's, it detaches the client.
func (d *Daemon) feed(ctx context.Context, c *box, in io.Reader, keys []byte, detach func()) {
	if c.Config.Tty {
		in = term.NewEscapeProxy(in, keys)
	}
	var ended, byKeys bool
	var mu sync.Mutex
	// The container may have exited already, and then its output tells the rest.
	_ = d.Runtime.Input(ctx, c.ID, watchedInput{in, func(detached bool) {
		mu.Lock()
		defer mu.Unlock()
		ended, byKeys = true, detached
	}})
	mu.Lock()
	defer mu.Unlock()
	if byKeys {
		d.update(c, func() { d.emit(c, events.ActionDetach) })
	}
	if ended && (c.Config.Tty || !c.Config.StdinOnce) {
		detach()
	}
}

// follow passes on output until the run is over, and inspecting the container would say so. exits is their count before.
func (d *Daemon) follow(ctx context.Context, c *box, opts lifecycle.OutputOptions, exits int, fn func(lifecycle.Chunk) error) error {
	if err := d.Runtime.Output(ctx, c.ID, opts, fn); err != nil {
		return err
	}
	return d.await(ctx, c, func() bool { return c.exits > exits })
}

// Resize sizes a container's terminal.
func (d *Daemon) Resize(ctx context.Context, ref string, rows, columns uint) error {
	c, err := d.find(ref, nil)
	if err != nil {
		return err
	}
	return explain(c, d.Runtime.Resize(ctx, c.ID, "", terminalSize([2]uint{rows, columns})))
}
