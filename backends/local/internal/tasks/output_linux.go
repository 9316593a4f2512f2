package tasks

import (
	"bufio"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/lifecycle"
)

// A container's output is in files named for the offset at which each starts. A
// frame is a stream's number, the time in nanoseconds, a 32-bit length, and the data.
const (
	segmentPrefix  = "output-v1-"
	frameHeader    = 1 + 8 + 4
	maxFrame       = 1 << 20
	maxOutputBytes = 64 << 20
)

var streams = []container.Stream{1: container.Stdout, 2: container.Stderr}

// output is one container's. It keeps two segments.
type output struct {
	dir string

	mu      sync.Mutex
	changed *sync.Cond
	// segments has where each starts, and end where the last ends.
	segments []int64
	end      int64
	// file is the last segment, while the container runs.
	file         *os.File
	segmentBytes int64
	// readers has how far each has got that must lose nothing.
	readers map[*int64]bool
	// keepUntil is how long the first of those is waited for.
	keepUntil time.Time
}

func openOutput(dir string) *output {
	o := &output{dir: dir, readers: map[*int64]bool{}}
	o.changed = sync.NewCond(&o.mu)
	entries, _ := os.ReadDir(dir) // a container that has never run may have none
	for _, e := range entries {
		text, ours := strings.CutPrefix(e.Name(), segmentPrefix)
		start, err := strconv.ParseInt(text, 10, 64)
		if info, failed := e.Info(); ours && err == nil && failed == nil {
			o.segments, o.end = append(o.segments, start), max(o.end, start+info.Size())
		}
	}
	slices.Sort(o.segments)
	return o
}

func (o *output) path(start int64) string {
	return filepath.Join(o.dir, segmentPrefix+strconv.FormatInt(start, 10))
}

// begin makes it ready for a run's output. After a crash, that needs a new segment: the last may end in half a frame.
func (o *output) begin(spec *lifecycle.Spec, afterCrash bool) (err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.segmentBytes = max(cmp.Or(spec.MaxOutputBytes, maxOutputBytes)/2, 1); spec.Awaited {
		o.keepUntil = time.Now().Add(5 * time.Second)
	}
	if n := len(o.segments); n == 0 || afterCrash && o.segments[n-1] != o.end {
		o.segments = append(o.segments, o.end)
	}
	o.file, err = os.OpenFile(o.path(o.segments[len(o.segments)-1]), os.O_WRONLY|os.O_CREATE, 0o600)
	return err
}

func (o *output) finish() {
	o.mu.Lock()
	defer o.mu.Unlock()
	_ = o.file.Close()
	o.file = nil
	o.changed.Broadcast()
}

// append loses what a full disk has no room for, so that the container can go on.
func (o *output) append(stream container.Stream, data []byte) {
	frame := binary.BigEndian.AppendUint64([]byte{byte(slices.Index(streams, stream))}, uint64(time.Now().UnixNano()))
	frame = append(binary.BigEndian.AppendUint32(frame, uint32(len(data))), data...)
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.file != nil && o.end-o.segments[len(o.segments)-1] >= o.segmentBytes && !o.rotate() {
		o.changed.Wait()
	}
	if o.file == nil {
		return
	}
	if _, err := o.file.WriteAt(frame, o.end-o.segments[len(o.segments)-1]); err == nil {
		o.end += int64(len(frame))
		o.changed.Broadcast()
	}
}

// rotate starts a segment and drops all before the last, unless a reader still needs those.
func (o *output) rotate() bool {
	if time.Now().Before(o.keepUntil) {
		return true
	}
	last := o.segments[len(o.segments)-1]
	for at := range o.readers {
		if *at < last {
			return false
		}
	}
	next, err := os.OpenFile(o.path(o.end), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return true // the segment grows on
	}
	for _, old := range o.segments[:len(o.segments)-1] {
		_ = os.Remove(o.path(old))
	}
	_ = o.file.Close()
	o.file, o.segments = next, []int64{last, o.end}
	return true
}

func (o *output) length() int64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.end
}

func (o *output) read(ctx context.Context, opts lifecycle.OutputOptions, fn func(lifecycle.Chunk) error) error {
	wake := func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		o.changed.Broadcast()
	}
	defer context.AfterFunc(ctx, wake)()
	o.mu.Lock()
	defer o.mu.Unlock()
	at, stop := opts.From, o.end
	if opts.Lossless {
		o.readers[&at], o.keepUntil = true, time.Time{}
		defer o.changed.Broadcast()
		defer delete(o.readers, &at)
	}
	for ctx.Err() == nil {
		if !opts.Follow && at >= stop || at >= o.end && o.file == nil {
			return nil
		}
		if at >= o.end {
			o.changed.Wait()
			continue
		}
		at = max(at, o.segments[0])
		next, _ := slices.BinarySearch(o.segments, at+1)
		start, end := o.segments[next-1], append(o.segments[next:len(o.segments):len(o.segments)], o.end)[0]
		o.mu.Unlock()
		err := readFrames(o.path(start), at-start, end-start, fn)
		o.mu.Lock()
		if at = end; err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		o.changed.Broadcast()
	}
	return ctx.Err()
}

// readFrames stops without an error at a frame that a crash has torn.
func readFrames(file string, from, to int64, fn func(lifecycle.Chunk) error) error {
	f, err := os.Open(file)
	if err != nil {
		return err
	}
	defer f.Close()
	var header [frameHeader]byte
	var data []byte
	for r := bufio.NewReaderSize(io.NewSectionReader(f, from, to-from), int(min(to-from, 64<<10))); ; {
		_, err := io.ReadFull(r, header[:])
		stream, size := int(header[0]), int(binary.BigEndian.Uint32(header[9:]))
		if err != nil || stream < 1 || stream >= len(streams) || size > maxFrame {
			return nil // as above, or the end
		}
		data = slices.Grow(data[:0], size)[:size]
		if _, err := io.ReadFull(r, data); err != nil {
			return nil // as above
		}
		if err := fn(lifecycle.Chunk{Stream: streams[stream], Time: time.Unix(0, int64(binary.BigEndian.Uint64(header[1:]))), Data: data}); err != nil {
			return err
		}
	}
}
