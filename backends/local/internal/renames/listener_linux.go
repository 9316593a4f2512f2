package renames

import (
	"errors"
	"os"
	"runtime"
	"sync"
	"unsafe"

	"github.com/elastic/go-seccomp-bpf/arch"
	"golang.org/x/sys/unix"
)

// notification is the kernel's struct seccomp_notif.
type notification struct {
	id     uint64
	pid    uint32
	_      uint32
	number int32
	_      uint32
	_      uint64
	args   [6]uint64
}

// response is the kernel's struct seccomp_notif_resp.
type response struct {
	id    uint64
	_     int64
	_     int32
	flags uint32
}

var systemCalls = sync.OnceValues(func() (*arch.Info, error) { return arch.GetInfo(runtime.GOARCH) })

// listener hears of the renames of the processes under one filter.
type listener struct {
	fd    int
	names map[int]string
}

// listen puts the calling thread, and so all that it starts, under a new filter.
func listen() (*listener, error) {
	table, err := systemCalls()
	if err != nil {
		return nil, err
	}
	filter := filterFor(table)
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	install := func(flags uintptr) (uintptr, unix.Errno) {
		fd, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, flags, uintptr(unsafe.Pointer(&program)))
		return fd, errno
	}
	const flags = unix.SECCOMP_FILTER_FLAG_NEW_LISTENER | unix.SECCOMP_FILTER_FLAG_SPEC_ALLOW
	// Since Linux 5.19, a call that has been received can be kept from being interrupted.
	fd, errno := install(flags | unix.SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV)
	if errno == unix.EINVAL {
		fd, errno = install(flags)
	}
	if errno != 0 {
		return nil, os.NewSyscallError("seccomp", errno)
	}
	// Since Linux 6.6, the caller can hand its processor straight to the listener. Before that, this fails.
	_ = unix.IoctlSetInt(int(fd), unix.SECCOMP_IOCTL_NOTIF_SET_FLAGS, unix.SECCOMP_USER_NOTIF_FD_SYNC_WAKE_UP)
	return &listener{fd: int(fd), names: table.SyscallNumbers}, nil
}

// filterFor returns a filter that reports an architecture's renames, and lets all else pass.
func filterFor(table *arch.Info) []unix.SockFilter {
	const (
		load      = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS
		jumpEqual = unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K
		numberAt  = 0
		archAt    = 4
	)
	allow := unix.SockFilter{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ALLOW}
	report := unix.SockFilter{Code: unix.BPF_RET, K: unix.SECCOMP_RET_USER_NOTIF}
	filter := []unix.SockFilter{
		{Code: load, K: archAt},
		{Code: jumpEqual, K: uint32(table.ID), Jt: 1},
		allow,
		{Code: load, K: numberAt},
	}
	for _, name := range []string{"rename", "renameat", "renameat2"} {
		if number, exists := table.SyscallNames[name]; exists {
			filter = append(filter, unix.SockFilter{Code: jumpEqual, K: uint32(number), Jf: 1}, report)
		}
	}
	return append(filter, allow)
}

// next waits for a call. It reports false once every process under the filter is gone.
func (l *listener) next() (call, bool) {
	for {
		// On older kernels, only poll notices that they are gone.
		ready := []unix.PollFd{{Fd: int32(l.fd), Events: unix.POLLIN}}
		_, err := unix.Poll(ready, -1)
		if errors.Is(err, unix.EINTR) || errors.Is(err, unix.ENOMEM) || ready[0].Revents == unix.POLLERR {
			continue // the last is how the listener itself reports a signal
		}
		if err != nil || ready[0].Revents&unix.POLLIN == 0 {
			return call{}, false
		}
		var n notification
		// This fails if the caller was interrupted or killed meanwhile.
		if l.control(unix.SECCOMP_IOCTL_NOTIF_RECV, unsafe.Pointer(&n)) == nil {
			return callOf(l.names[int(n.number)], &n), true
		}
	}
}

// waits reports whether the caller is still waiting for its answer.
func (l *listener) waits(c call) bool {
	return l.control(unix.SECCOMP_IOCTL_NOTIF_ID_VALID, unsafe.Pointer(&c.id)) == nil
}

// resume has the kernel carry out the call.
func (l *listener) resume(c call) {
	answer := response{id: c.id, flags: unix.SECCOMP_USER_NOTIF_FLAG_CONTINUE}
	_ = l.control(unix.SECCOMP_IOCTL_NOTIF_SEND, unsafe.Pointer(&answer)) // the caller may be gone
}

func (l *listener) control(request uintptr, arg unsafe.Pointer) error {
	for {
		_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(l.fd), request, uintptr(arg))
		if errno == 0 {
			return nil
		}
		if errno != unix.EINTR {
			return errno
		}
	}
}

func (l *listener) close() { _ = unix.Close(l.fd) }
