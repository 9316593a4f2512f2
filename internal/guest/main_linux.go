package guest

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// Main runs belay-init and returns its exit status.
func Main() int {
	var role string
	if len(os.Args) > 1 {
		role = os.Args[1]
	}
	var status int
	var err error
	switch {
	case role == "serve":
		err = serve()
	case role == "launch":
		status = launch()
	case role == "reap" && len(os.Args) > 2:
		status = reap(os.Args[2:])
	case role == "hold":
		Hold(os.Stdin)
	case role == "relay" && len(os.Args) > 3:
		status, err = relay(os.Args[2], os.Args[3:])
	case role == "gate":
		status = gate(os.Args[2:])
	case role == "tunnel":
		err = serveTunnel(os.Args[2:])
	case role == "grow" && len(os.Args) == 3:
		status, err = grow(os.Args[2])
	case role == "processes":
		err = printProcesses(os.Stdout)
	case role == "discard":
		discard()
	case role == "sidecar":
		err = serveSidecar(os.Stdin, os.Stdout)
	default:
		fmt.Fprintln(os.Stderr, "belay-init is started by belay, inside sandboxes. Keep it beside the belay program.")
		return 2
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "belay-init:", err)
		return 125
	}
	return status
}

// grow adds a byte to a file, or removes one that has three. It returns the length that it found.
func grow(file string) (int, error) {
	data, _ := os.ReadFile(file) // absent counts as empty
	if len(data) == 3 {
		return 3, os.Remove(file)
	}
	return len(data), os.WriteFile(file, append(data, '.'), 0o600)
}

// Hold keeps a sandbox alive, as its PID 1, until lifeline ends.
func Hold(lifeline io.Reader) {
	signal.Ignore() // all of them; with SIGCHLD ignored, the kernel reaps orphans
	_, _ = io.Copy(io.Discard, lifeline)
}

// outliveSignals keeps "kill 0" and the like from ending this process. Unlike
// ignoring signals, it is not inherited.
func outliveSignals() {
	signal.Notify(make(chan os.Signal, 1), unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM, unix.SIGABRT, unix.SIGPIPE,
		unix.SIGILL, unix.SIGTRAP, unix.SIGBUS, unix.SIGFPE, unix.SIGSEGV, unix.SIGSTKFLT, unix.SIGSYS)
}

// spawn starts argv, searching the PATH in attr.Env as a shell would.
func spawn(argv []string, attr *syscall.ProcAttr) (pid int, err error) {
	if strings.Contains(argv[0], "/") {
		return syscall.ForkExec(argv[0], argv, attr)
	}
	for _, p := range Candidates(argv[0], attr.Env) {
		var st unix.Stat_t
		if unix.Stat(p, &st) == nil && st.Mode&unix.S_IFMT == unix.S_IFREG && st.Mode&0o111 != 0 {
			return syscall.ForkExec(p, argv, attr)
		}
	}
	return 0, unix.ENOENT
}

// Candidates lists where a program may be, given the environment.
func Candidates(program string, env []string) (paths []string) {
	var search string
	for _, kv := range env {
		if value, ok := strings.CutPrefix(kv, "PATH="); ok {
			search = value
		}
	}
	// The last is for sh, which must be found whatever a step sets PATH to.
	for dir := range strings.SplitSeq(search+":/bin", ":") {
		if strings.HasPrefix(dir, "/") {
			paths = append(paths, dir+"/"+program)
		}
	}
	return paths
}

// SpawnFailed reports, as a shell would, that a program could not be started, and returns the exit status.
func SpawnFailed(stderr io.Writer, program string, err error) int {
	fmt.Fprintf(stderr, "belay: cannot run %s: %v\n", program, err)
	if errors.Is(err, os.ErrNotExist) {
		return 127
	}
	return 126
}

// ExitStatus returns a wait status as a shell would.
func ExitStatus(ws syscall.WaitStatus) int {
	if ws.Signaled() {
		return 128 + int(ws.Signal())
	}
	return ws.ExitStatus()
}
