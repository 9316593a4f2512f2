package guest

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// Init is the host's connection to a local sandbox's PID 1. Closing it ends the sandbox.
type Init struct {
	control *os.File
}

// ErrGone means that the sandbox's PID 1 no longer answers.
var ErrGone = errors.New("the sandbox's init process has died")

// NewInit returns a connection, and the end that PID 1 must get as descriptor 3.
func NewInit() (*Init, *os.File, error) {
	ours, theirs, err := socketPair(unix.SOCK_SEQPACKET)
	return &Init{ours}, theirs, err
}

func socketPair(kind int) (ours, theirs *os.File, err error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, kind|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	return os.NewFile(uintptr(fds[0]), "init"), os.NewFile(uintptr(fds[1]), "init"), nil
}

// Greet waits until PID 1 has put itself under the seccomp filter and takes requests.
func (c *Init) Greet(filter []unix.SockFilter) error {
	if err := binary.Write(c.control, binary.NativeEndian, filter); err != nil {
		return ErrGone
	}
	_ = c.control.SetReadDeadline(time.Now().Add(time.Minute))
	version, err := readByte(c.control)
	if err != nil {
		return err
	}
	return checkProtocol(int(version))
}

// Start starts a command, and returns a function that waits for its exit status.
// If it was the program that could not be started, the error is a unix.Errno.
func (c *Init) Start(req *Request, stdin, stdout, stderr *os.File) (wait func() (int, error), err error) {
	conn, theirs, err := socketPair(unix.SOCK_STREAM)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = conn.Close()
		}
	}()
	err = c.sendFiles(stdin, stdout, stderr, theirs)
	_ = theirs.Close()
	if err == nil {
		_, err = conn.Write(req.encode())
	}
	if err != nil {
		return nil, fmt.Errorf("%w (%s)", ErrGone, err.Error())
	}
	if errno, err := readByte(conn); err != nil {
		return nil, err
	} else if errno != 0 {
		return nil, unix.Errno(errno)
	}
	return func() (int, error) {
		defer conn.Close()
		status, err := readByte(conn)
		return int(status), err
	}, nil
}

func (c *Init) sendFiles(files ...*os.File) error {
	fds := make([]int, len(files))
	for i, f := range files {
		fds[i] = int(f.Fd())
	}
	raw, err := c.control.SyscallConn()
	if err != nil {
		return err
	}
	var sendErr error
	err = raw.Write(func(fd uintptr) bool {
		sendErr = unix.Sendmsg(int(fd), []byte{0}, unix.UnixRights(fds...), nil, unix.MSG_NOSIGNAL)
		return !errors.Is(sendErr, unix.EAGAIN)
	})
	return errors.Join(err, sendErr)
}

// Close hangs up.
func (c *Init) Close() error { return c.control.Close() }

func readByte(r io.Reader) (byte, error) {
	var b [1]byte
	if _, err := io.ReadFull(r, b[:]); err != nil {
		return 0, ErrGone
	}
	return b[0], nil
}
