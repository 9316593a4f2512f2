package cli

import (
	"io"
	"os"
	"os/exec"
	"syscall"
)

// startApart starts belay in a process that outlives this one and its terminal. env adds to this one's.
func startApart(stderr io.Writer, dir string, env []string, args ...string) (exited <-chan error, err error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	cmd := &exec.Cmd{
		Path: self, Args: append([]string{self}, args...), Dir: dir, Env: append(os.Environ(), env...),
		Stderr: stderr, SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	result := make(chan error, 1)
	go func() { result <- cmd.Wait() }()
	return result, nil
}
