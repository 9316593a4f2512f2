// Package steplog is the format of a step's log: both of its streams, byte for
// byte, in the order that they were written.
package steplog

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"slices"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/cut"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/state"
)

const (
	// Header starts a log. Frames follow: a stream's number, a 32-bit big-endian length, and that many bytes.
	Header = "belay-log 1\n"

	frameHeader = 5
	maxFrame    = 1 << 20
)

// Network is the stream of the proxy's decisions. Each frame is one container.Connection, as JSON.
const Network container.Stream = "network"

var streams = []container.Stream{1: container.Stdout, 2: container.Stderr, 3: Network}

// Append adds the frames for a piece of output to buf.
func Append(buf []byte, stream container.Stream, data []byte) []byte {
	for len(data) > 0 {
		piece := cut.Head(data, maxFrame)
		data = data[len(piece):]
		buf = append(buf, byte(slices.Index(streams, stream)))
		buf = append(binary.BigEndian.AppendUint32(buf, uint32(len(piece))), piece...)
	}
	return buf
}

// Read passes a log's frames to fn, which must not keep their data. r starts at
// offset, which is 0 or what an earlier call returned. A last frame that is
// still being written is left for the next call.
func Read(r io.Reader, offset int64, fn func(container.IOChunk) error) (int64, error) {
	in := bufio.NewReaderSize(r, 64<<10)
	var buf []byte
	next := func(n int) error {
		buf = slices.Grow(buf[:0], n)[:n]
		_, err := io.ReadFull(in, buf)
		return err
	}
	// A store that verifies at the end has the better account of what is wrong.
	fail := func(kind error, message string) error {
		if _, err := io.Copy(io.Discard, in); err != nil {
			return err
		}
		return fault.Newf(kind, "%s", message)
	}
	var err error
	if offset == 0 {
		if err = next(len(Header)); err == nil && string(buf) != Header {
			return 0, fail(state.ErrNewerFormat, "the log is in a format that this belay does not read; upgrade belay")
		} else if err == nil {
			offset = int64(len(Header))
		}
	}
	for err == nil {
		if err = next(frameHeader); err != nil {
			break
		}
		stream, size := int(buf[0]), binary.BigEndian.Uint32(buf[1:])
		if stream < 1 || stream >= len(streams) || size > maxFrame {
			return offset, fail(state.ErrDamaged, "the log is damaged")
		}
		if err = next(int(size)); err == nil {
			if err := fn(container.IOChunk{Stream: streams[stream], Data: buf}); err != nil {
				return offset, err
			}
			offset += frameHeader + int64(size)
		}
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = nil
	}
	return offset, err
}
