package host

import (
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

// InNamespace runs fn on a thread that is in a namespace of some kind, such as unix.CLONE_NEWNET.
func InNamespace(namespace *os.File, kind int, fn func() error) error {
	return OnDisposableThread(func() error {
		err := unix.Unshare(unix.CLONE_FS) // or the thread could not have a root of its own
		if err == nil {
			err = control(namespace, func(fd int) error { return unix.Setns(fd, kind) })
		}
		if err != nil {
			return os.NewSyscallError("setns", err)
		}
		return fn()
	})
}

// OnDisposableThread runs fn on a thread that ends with it.
func OnDisposableThread(fn func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			done <- fn()
			return
		}
		// The main thread cannot end. Sitting on it makes the next try land elsewhere.
		defer runtime.UnlockOSThread()
		done <- OnDisposableThread(fn)
	}()
	return <-done
}
