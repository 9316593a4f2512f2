package guest

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// serveTunnel listens on loopback ports until its input ends.
func serveTunnel(ports []string) error {
	signal.Ignore()
	t := &tunnel{out: os.Stdout, streams: map[uint32]*tunnelled{}}
	var ids atomic.Uint32
	accept := func(listener int, port uint16) {
		for {
			fd, _, err := unix.Accept4(listener, unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK)
			if err != nil {
				time.Sleep(10 * time.Millisecond)
				continue
			}
			_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1) // only for speed
			id := ids.Add(1)
			t.carry(id, socket{os.NewFile(uintptr(fd), "connection")}, func() {
				t.send(frameOpen, id, binary.BigEndian.AppendUint16(nil, port))
			})
		}
	}
	for _, text := range ports {
		port, err := strconv.ParseUint(text, 10, 16)
		if err != nil {
			return err
		}
		listener, err := listen(unix.AF_INET, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}, Port: int(port)})
		if err != nil {
			return fmt.Errorf("listen on port %d: %w", port, err)
		}
		go accept(listener, uint16(port))
		// Some programs try only the first address of localhost, which is ::1 wherever the container has IPv6.
		listener, err = listen(unix.AF_INET6, &unix.SockaddrInet6{Addr: [16]byte{15: 1}, Port: int(port)})
		if err == nil {
			go accept(listener, uint16(port))
		}
	}
	t.send(frameReady, 0, nil)
	if err := t.run(os.Stdin, func(byte, uint32, []byte) {}); !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

func listen(family int, address unix.Sockaddr) (int, error) {
	fd, err := unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	if err := listenOn(fd, address); err != nil {
		_ = unix.Close(fd)
		return 0, err
	}
	return fd, nil
}

func listenOn(fd int, address unix.Sockaddr) error {
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1); err != nil {
		return err
	}
	// A socket that is not bound would listen on every address.
	if err := unix.Bind(fd, address); err != nil {
		return err
	}
	return unix.Listen(fd, unix.SOMAXCONN)
}

type socket struct{ *os.File }

func (s socket) CloseWrite() error {
	raw, err := s.SyscallConn()
	if err != nil {
		return err
	}
	return raw.Control(func(fd uintptr) { _ = unix.Shutdown(int(fd), unix.SHUT_WR) })
}
