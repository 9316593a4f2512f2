package dockerbox

import (
	"context"
	"fmt"
	"io"
	"sync"

	dockercontainer "github.com/docker/docker/api/types/container"
	"github.com/docker/docker/pkg/stdcopy"

	"github.com/belay-run/belay/internal/tail"
)

// stream is the stdio of a command that speaks a protocol.
type stream struct {
	in         io.Reader
	out        io.Writer
	complaints *tail.Buffer
	close      func()
	// watch is for whoever waits on the stream. See hangUpIfLost.
	watch func() (stop func())
}

func (d *Daemon) openStream(ctx context.Context, containerID string, options dockercontainer.ExecOptions) (*stream, error) {
	options.AttachStdin = true
	id, conn, err := d.attach(ctx, containerID, options)
	if err != nil {
		return nil, err
	}
	replies, demuxed := io.Pipe()
	s := &stream{in: replies, out: conn.Conn, complaints: tail.New(1 << 10)}
	var demux sync.WaitGroup
	demux.Go(func() {
		_, err := stdcopy.StdCopy(demuxed, s.complaints, conn.Reader)
		demuxed.CloseWithError(err)
	})
	s.close = func() {
		conn.Close()
		_ = replies.Close()
		demux.Wait()
	}
	s.watch = func() func() { return d.hangUpIfLost(containerID, id, s.close) }
	return s, nil
}

func (s *stream) explain(err error) error {
	return fmt.Errorf("%w%s", err, s.complaints.Quote("Its last output"))
}
