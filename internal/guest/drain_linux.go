package guest

import (
	"errors"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// drainTime is how long output is awaited from background processes after their command has exited.
const drainTime = 100 * time.Millisecond

// maxRead is how large reads grow while a command keeps filling them.
const maxRead = 256 << 10

// Output carries what a command writes to a pipe.
type Output struct {
	// Pipe is the reading end. It is the caller's to close.
	Pipe *os.File
	// Child is the end that the command writes to.
	Child *os.File

	done chan struct{}
	open bool
}

// NewOutput makes the pipe and starts copying from it to w. Errors from w drop output.
func NewOutput(w io.Writer) (*Output, error) {
	var fds [2]int
	if err := unix.Pipe2(fds[:], unix.O_CLOEXEC); err != nil {
		return nil, os.NewSyscallError("pipe", err)
	}
	// Only this end: programs expect their output to block.
	_ = unix.SetNonblock(fds[0], true) // cannot fail on a new pipe
	return CopyOutput(w, os.NewFile(uintptr(fds[0]), "output"), os.NewFile(uintptr(fds[1]), "output")), nil
}

// CopyOutput is NewOutput for two ends that exist. The first must not block.
func CopyOutput(w io.Writer, pipe, child *os.File) *Output {
	o := &Output{Pipe: pipe, Child: child, done: make(chan struct{})}
	go func() {
		defer close(o.done)
		o.open = o.copy(w)
	}()
	return o
}

func (o *Output) copy(w io.Writer) (stillOpen bool) {
	buf := make([]byte, 4<<10)
	for {
		n, err := o.Pipe.Read(buf)
		if n > 0 {
			_, _ = w.Write(buf[:n])
		}
		if n == len(buf) && n < maxRead {
			buf = make([]byte, 8*n)
			// A wider pipe lets the command run on while its output is passed along. The kernel may say no.
			o.control(func(fd int) { _, _ = unix.FcntlInt(uintptr(fd), unix.F_SETPIPE_SZ, max(4*len(buf), 64<<10)) })
		}
		if errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
		if err != nil {
			return false
		}
	}
	// However slow w has been, what is in the pipe now may be the command's own.
	_ = o.Pipe.SetReadDeadline(time.Time{})
	var queued int
	o.control(func(fd int) { queued, _ = unix.IoctlGetInt(fd, unix.TIOCINQ) })
	_, _ = io.CopyN(w, o.Pipe, int64(queued))
	return true
}

func (o *Output) control(fn func(fd int)) {
	if raw, err := o.Pipe.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { fn(int(fd)) })
	}
}

// Drain is called once the command has exited. It waits until all that the
// command wrote has been copied, and returns the pipes that background processes
// may still hold. Those need a reader, or their next write would kill them.
// It closes the others.
func Drain(outputs ...*Output) (held []*os.File) {
	for _, o := range outputs {
		_ = o.Child.Close()
		_ = o.Pipe.SetReadDeadline(time.Now().Add(drainTime))
	}
	for _, o := range outputs {
		if <-o.done; o.open {
			held = append(held, o.Pipe)
		} else {
			_ = o.Pipe.Close()
		}
	}
	return held
}
