package guest

import (
	"errors"
	"io"
	"os"
	"strconv"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/procs"
)

// relay runs a command, tagged unless tag is 0, behind pipes of its own. Were background processes
// to hold Docker's pipes, Docker would wait seconds for them and then break them.
func relay(tag string, argv []string) (status int, err error) {
	n, err := strconv.ParseUint(tag, 10, 64)
	if err != nil {
		return 0, err
	}
	if err := procs.Tag(n).Adopt(); err != nil && n != 0 {
		return 0, err
	}
	outliveSignals()
	// Under memory pressure, commands go before the sandbox's PID 1.
	_ = os.WriteFile("/proc/self/oom_score_adj", []byte("1000"), 0)
	if _, err := unix.IoctlGetTermios(1, unix.TCGETS); err == nil {
		awaitTerminalSize()
		return become(argv), nil
	}

	stdout, err := NewOutput(os.Stdout)
	if err != nil {
		return 0, err
	}
	stderr, err := NewOutput(os.Stderr)
	if err != nil {
		return 0, err
	}
	pid, err := spawn(argv, &syscall.ProcAttr{
		Env: os.Environ(), Files: []uintptr{0, stdout.Child.Fd(), stderr.Child.Fd()},
		Sys: &syscall.SysProcAttr{Setsid: true},
	})
	if err != nil {
		return SpawnFailed(os.Stderr, argv[0], err), nil
	}
	var ws syscall.WaitStatus
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		_, err = syscall.Wait4(pid, &ws, 0, nil)
	}
	if held := Drain(stdout, stderr); len(held) > 0 {
		// Failing here costs the background processes their output pipes, not the command its result.
		_, _ = os.StartProcess(Path, []string{"belay-init", "discard"}, &os.ProcAttr{
			Dir: "/", Env: []string{}, Files: append([]*os.File{nil, nil, nil}, held[0], held[len(held)-1]),
		})
	}
	return ExitStatus(ws), err
}

// awaitTerminalSize waits a moment for the size, which older daemons can set only after a command has started.
func awaitTerminalSize() {
	for range 100 {
		if size, err := unix.IoctlGetWinsize(1, unix.TIOCGWINSZ); err != nil || size.Row > 0 {
			return
		}
		time.Sleep(10 * time.Millisecond)
	}
}

// discard reads descriptors 3 and 4 to their ends.
func discard() {
	var wg sync.WaitGroup
	for fd := uintptr(3); fd <= 4; fd++ {
		wg.Go(func() { _, _ = io.Copy(io.Discard, os.NewFile(fd, "output")) })
	}
	wg.Wait()
}
