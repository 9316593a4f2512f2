package guest

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"sync"
)

// A tunnel carries the connections that are made to some ports inside a Docker
// sandbox out to the host, over the stdio of one command. A frame is a kind, a
// connection's number, a length, and that many bytes.
const (
	frameReady byte = iota + 1 // the ports are open
	frameOpen                  // a new connection; the data is its port
	frameData
	frameTaken // a data frame has been passed on, so another may be sent
	frameEnd   // no more data will come
	frameClose

	frameHeaderSize = 7
	maxFrameData    = 32 << 10
	// tunnelWindow is how many data frames of one connection may be on their way. A slow one thus holds up no other.
	tunnelWindow = 8
	// maxTunnelled bounds the memory that a hostile end can have the other hold.
	maxTunnelled = 512
)

type tunnel struct {
	writing sync.Mutex
	out     io.Writer

	mu      sync.Mutex
	streams map[uint32]*tunnelled
	pumps   sync.WaitGroup
}

type tunnelled struct {
	conn io.ReadWriteCloser
	// inbox has data, or nil for its end. It is closed when the other end has closed.
	inbox  chan []byte
	credit chan struct{}
	gone   chan struct{}
}

func (t *tunnel) send(kind byte, id uint32, data []byte) {
	frame := binary.BigEndian.AppendUint32([]byte{kind}, id)
	frame = append(binary.BigEndian.AppendUint16(frame, uint16(len(data))), data...)
	t.writing.Lock()
	defer t.writing.Unlock()
	_, _ = t.out.Write(frame) // if this fails so does reading, which ends everything
}

// carry starts moving a connection's data both ways, after calling announce.
func (t *tunnel) carry(id uint32, conn io.ReadWriteCloser, announce func()) {
	s := &tunnelled{conn, make(chan []byte, tunnelWindow+1), make(chan struct{}, tunnelWindow), make(chan struct{})}
	t.mu.Lock()
	fits := t.streams != nil && t.streams[id] == nil && len(t.streams) < maxTunnelled
	if fits {
		t.streams[id] = s
		t.pumps.Add(1)
	}
	t.mu.Unlock()
	if !fits {
		_ = conn.Close()
		t.send(frameClose, id, nil)
		return
	}
	announce()
	go func() {
		defer t.pumps.Done()
		var inward sync.WaitGroup
		inward.Go(func() { t.deliver(id, s) })
		t.collect(id, s)
		inward.Wait()
		_ = conn.Close()
		t.send(frameClose, id, nil)
	}()
}

// collect sends what the connection has to say.
func (t *tunnel) collect(id uint32, s *tunnelled) {
	defer t.send(frameEnd, id, nil)
	for buf := make([]byte, maxFrameData); ; {
		n, err := s.conn.Read(buf)
		if n > 0 {
			select {
			case s.credit <- struct{}{}:
				t.send(frameData, id, buf[:n])
			case <-s.gone:
				return
			}
		}
		if err != nil {
			return
		}
	}
}

// deliver writes to the connection what has come for it.
func (t *tunnel) deliver(id uint32, s *tunnelled) {
	for data := range s.inbox {
		if data == nil {
			if half, ok := s.conn.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
				return
			}
			break
		}
		if _, err := s.conn.Write(data); err != nil {
			break
		}
		t.send(frameTaken, id, nil)
	}
	_ = s.conn.Close()
}

var errBadFrame = errors.New("the tunnel got a frame that makes no sense")

// run reads frames until in ends, and passes those that are about no open connection to other.
func (t *tunnel) run(in io.Reader, other func(kind byte, id uint32, data []byte)) error {
	defer func() {
		t.mu.Lock()
		streams := t.streams
		t.streams = nil
		t.mu.Unlock()
		for _, s := range streams {
			close(s.inbox)
			close(s.gone)
			_ = s.conn.Close()
		}
	}()
	for r, header := bufio.NewReaderSize(in, 64<<10), make([]byte, frameHeaderSize); ; {
		if _, err := io.ReadFull(r, header); err != nil {
			return err
		}
		kind, id, data := header[0], binary.BigEndian.Uint32(header[1:]), make([]byte, binary.BigEndian.Uint16(header[5:]))
		if _, err := io.ReadFull(r, data); err != nil {
			return err
		}
		t.mu.Lock()
		s := t.streams[id]
		if kind == frameClose {
			delete(t.streams, id)
		}
		t.mu.Unlock()
		if s == nil {
			other(kind, id, data)
		} else if err := s.receive(kind, data); err != nil {
			return err
		}
	}
}

func (s *tunnelled) receive(kind byte, data []byte) error {
	switch kind {
	case frameEnd:
		data = nil
		fallthrough
	case frameData:
		select {
		case s.inbox <- data:
		default:
			return errBadFrame
		}
	case frameTaken:
		select {
		case <-s.credit:
		default:
		}
	case frameClose:
		close(s.inbox)
		close(s.gone)
	default:
		return errBadFrame
	}
	return nil
}

// Tunnel is the host's end of "belay-init tunnel". It calls ready when the ports
// are open, and accept for the host's end of each connection. It returns when in
// has ended; hangUp must then make writes to out fail.
func Tunnel(in io.Reader, out io.Writer, hangUp, ready func(), accept func(port int) io.ReadWriteCloser) error {
	t := &tunnel{out: out, streams: map[uint32]*tunnelled{}}
	defer t.pumps.Wait()
	defer hangUp()
	return t.run(in, func(kind byte, id uint32, data []byte) {
		switch {
		case kind == frameReady:
			ready()
		case kind == frameOpen && len(data) == 2:
			t.carry(id, accept(int(binary.BigEndian.Uint16(data))), func() {})
		}
	})
}
