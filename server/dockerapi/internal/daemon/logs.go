package daemon

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/docker/docker/pkg/jsonmessage"

	belay "github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/lifecycle"
)

// LogOptions chooses lines of a container's output.
type LogOptions struct {
	Stdout, Stderr, Follow, Timestamps bool
	// Tail, unless it is negative, is how many of the lines so far are looked at.
	Tail int
	// Since and Until may be zero.
	Since, Until time.Time
}

var errPastUntil = errors.New("past the last time asked for")

// line is as much as is known of one when it begins.
type line struct {
	number int
	began  time.Time
	// open is set until its end has been seen.
	open bool
}

// splitter cuts output into the pieces of lines.
type splitter struct {
	count   int
	current map[belay.Stream]line
}

func (s *splitter) split(chunk lifecycle.Chunk, fn func(l line, first bool, piece []byte) error) error {
	for piece := range bytes.Lines(chunk.Data) {
		l := s.current[chunk.Stream]
		first := !l.open
		if first {
			l = line{number: s.count, began: chunk.Time}
			s.count++
		}
		l.open = piece[len(piece)-1] != '\n'
		s.current[chunk.Stream] = l
		if err := fn(l, first, piece); err != nil {
			return err
		}
	}
	return nil
}

// Logs writes a container's output, with one write to a line. flush is called whenever there is no more at hand.
func (d *Daemon) Logs(ctx context.Context, ref string, opts LogOptions, connect Connect, flush func()) error {
	if !opts.Stdout && !opts.Stderr {
		return invalid("Bad parameters: you must choose at least one stream")
	}
	var exits int
	c, err := d.find(ref, func(c *box) error {
		if c.Host.LogConfig.Type == "none" {
			return unsupported("configured logging driver does not support reading")
		}
		opts.Follow, exits = opts.Follow && c.status.Running, c.exits
		c.readers++
		return nil
	})
	if err != nil {
		return err
	}
	defer d.update(c, func() { c.readers-- })
	var skip int
	if opts.Tail >= 0 {
		all := splitter{current: map[belay.Stream]line{}}
		count := func(chunk lifecycle.Chunk) error {
			return all.split(chunk, func(line, bool, []byte) error { return nil })
		}
		if err := d.Runtime.Output(ctx, c.ID, lifecycle.OutputOptions{}, count); err != nil {
			return err
		}
		skip = all.count - opts.Tail
	}
	client, err := connect(c.Config.Tty)
	if err != nil {
		return err
	}
	client = client.only(opts.Stdout, opts.Stderr)
	lines := splitter{current: map[belay.Stream]line{}}
	write := func(chunk lifecycle.Chunk) error {
		defer flush()
		return lines.split(chunk, func(l line, first bool, piece []byte) error {
			switch {
			case !opts.Until.IsZero() && l.began.After(opts.Until):
				return errPastUntil
			case l.number < skip || l.began.Before(opts.Since):
				return nil
			case first && opts.Timestamps:
				piece = append([]byte(l.began.UTC().Format(jsonmessage.RFC3339NanoFixed)+" "), piece...)
			}
			return client.write(lifecycle.Chunk{Stream: chunk.Stream, Data: piece})
		})
	}
	if opts.Follow && time.Until(opts.Until) > 0 {
		var cancel func()
		ctx, cancel = context.WithDeadline(ctx, opts.Until)
		defer cancel()
	} else if !opts.Until.IsZero() {
		opts.Follow = false
	}
	if opts.Follow {
		err = d.follow(ctx, c, lifecycle.OutputOptions{Follow: true}, exits, write)
	} else {
		err = d.Runtime.Output(ctx, c.ID, lifecycle.OutputOptions{}, write)
	}
	if errors.Is(err, errPastUntil) || errors.Is(err, context.DeadlineExceeded) {
		return nil
	}
	return err
}
