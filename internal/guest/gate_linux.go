package guest

import (
	"os"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// gate waits until GateFile says so, then becomes argv, which is thus PID 1 as
// its image expects. Meanwhile the container is up, and its files can be
// restored or read. With no argv, it waits for good.
func gate(argv []string) (status int) {
	outliveSignals()
	workdir, _ := unix.Getwd() // without its name, the directory itself will have to do
	for pause := time.Millisecond; ; pause = min(2*pause, 25*time.Millisecond) {
		if info, err := os.Stat(GateFile); err == nil && info.Size() > 0 && len(argv) > 0 {
			break
		}
		for pid := 1; pid > 0; {
			pid, _ = unix.Wait4(-1, nil, unix.WNOHANG, nil)
		}
		time.Sleep(pause)
	}
	// A restore may have put a new directory in its place.
	_ = unix.Chdir(workdir)
	return become(argv)
}

// become replaces this process with argv. If it cannot, it returns the exit status to leave with.
func become(argv []string) (status int) {
	return SpawnFailed(os.Stderr, argv[0], execute(argv, os.Environ()))
}

// execute replaces this process with argv, searching the PATH in env, or says why it cannot.
func execute(argv, env []string) error {
	candidates := argv[:1]
	if !strings.Contains(argv[0], "/") {
		candidates = Candidates(argv[0], env)
	}
	var failure error = unix.ENOENT
	for _, program := range candidates {
		if err := syscall.Exec(program, argv, env); !os.IsNotExist(err) {
			failure = err
		}
	}
	return failure
}
