package guest

import (
	"encoding/gob"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"strings"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// NewLaunch returns the socket that "belay-init launch" must get as descriptor 3,
// and a function that, once that has been started and the socket closed, returns
// when the program is running. If it is not, the error is a *LaunchError.
func NewLaunch(l *Launch) (theirs *os.File, await func() error, err error) {
	ours, theirs, err := socketPair(unix.SOCK_STREAM)
	return theirs, func() error {
		defer ours.Close()
		if err := gob.NewEncoder(ours).Encode(l); err != nil {
			return fmt.Errorf("%w (%s)", ErrGone, err.Error())
		}
		// Becoming the program closes the socket.
		failure := new(LaunchError)
		if err := json.NewDecoder(io.LimitReader(ours, 64<<10)).Decode(failure); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("%w (%s)", ErrGone, err.Error())
		}
		return failure
	}, err
}

// launch returns only if it fails.
func launch() (status int) {
	runtime.LockOSThread() // all that it changes is this thread's, and lasts through exec
	unix.CloseOnExec(3)
	host := os.NewFile(3, "host")
	var l Launch
	err := gob.NewDecoder(host).Decode(&l)
	if err == nil {
		err = l.confine()
	}
	if err == nil {
		if err = unix.Chdir(l.Dir); err != nil {
			err = fmt.Errorf("chdir to cwd (%q): %s", l.Dir, err.Error())
		}
	}
	if err == nil {
		err = l.become()
	}
	failure := LaunchError{err.Error(), errors.Is(err, os.ErrNotExist)}
	_ = json.NewEncoder(host).Encode(failure) // the host may have gone
	return map[bool]int{true: 127, false: 126}[failure.Missing]
}

func (l *Launch) confine() (err error) {
	call := func(what string, trap, a, b, c uintptr) {
		if err != nil {
			return
		}
		if _, _, errno := unix.RawSyscall6(trap, a, b, c, 0, 0, 0); errno != 0 {
			err = fmt.Errorf("%s: %s", what, errno.Error())
		}
	}
	for fd := range 3 {
		var st unix.Stat_t
		// So that the user can open /dev/stdout. /dev/null is not the container's to give.
		if unix.Fstat(fd, &st) == nil && st.Rdev != unix.Mkdev(1, 3) {
			_ = unix.Fchown(fd, int(l.UID), -1)
		}
	}
	if l.NoNewPrivileges {
		call("give up new privileges", unix.SYS_PRCTL, unix.PR_SET_NO_NEW_PRIVS, 1, 0)
	}
	if len(l.Filter) > 0 && err == nil {
		err = installFilter(l.Filter, 0)
	}
	for c := range uintptr(64) {
		if held, _ := unix.PrctlRetInt(unix.PR_CAPBSET_READ, c, 0, 0, 0); held == 1 && l.Capabilities&(1<<c) == 0 {
			call("drop a capability", unix.SYS_PRCTL, unix.PR_CAPBSET_DROP, c, 0)
		}
	}
	if groups := make([]int, len(l.Groups)); !groupsAreFixed() && err == nil {
		for i, g := range l.Groups {
			groups[i] = int(g)
		}
		err = unix.Setgroups(groups)
	}
	call("set the group", unix.SYS_SETRESGID, uintptr(l.GID), uintptr(l.GID), uintptr(l.GID))
	call("set the user", unix.SYS_SETRESUID, uintptr(l.UID), uintptr(l.UID), uintptr(l.UID))
	if l.Main {
		call("follow the parent", unix.SYS_PRCTL, unix.PR_SET_PDEATHSIG, uintptr(unix.SIGKILL), 0)
	}
	return err
}

func installFilter(instructions []byte, flags uintptr) error {
	prog := unix.SockFprog{Len: uint16(len(instructions) / unix.SizeofSockFilter), Filter: (*unix.SockFilter)(unsafe.Pointer(unsafe.SliceData(instructions)))}
	// SPEC_ALLOW declines a mitigation that older kernels tie to seccomp, at great cost in speed.
	thread, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, flags|unix.SECCOMP_FILTER_FLAG_SPEC_ALLOW, uintptr(unsafe.Pointer(&prog)))
	if errno != 0 || thread != 0 {
		return fmt.Errorf("install the seccomp filter: %s", errno.Error())
	}
	return nil
}

// groupsAreFixed is true in a user namespace of one ID, where no process can change its groups.
func groupsAreFixed() bool {
	setgroups, _ := os.ReadFile("/proc/self/setgroups") // absent where there are no user namespaces
	return string(setgroups) == "deny\n"
}

// become words its errors as runc does, since Docker's clients go by them.
func (l *Launch) become() error {
	if l.Reaper {
		return syscall.Exec(LaunchPath, append([]string{"belay-init", "reap"}, l.Argv...), l.Env)
	}
	err := execute(l.Argv, l.Env)
	if errors.Is(err, os.ErrNotExist) && !strings.Contains(l.Argv[0], "/") {
		return fmt.Errorf("exec: %q: executable file not found in $PATH%.0w", l.Argv[0], err)
	}
	return fmt.Errorf("exec: %q: %w", l.Argv[0], err)
}

// reap runs argv, passes signals on to it, reaps orphans, and returns its exit status.
func reap(argv []string) (status int) {
	signals := make(chan os.Signal, 32)
	signal.Notify(signals)
	_, notTerminal := unix.IoctlGetTermios(0, unix.TCGETS)
	child, err := spawn(argv, &syscall.ProcAttr{Env: os.Environ(), Files: []uintptr{0, 1, 2}, Sys: &syscall.SysProcAttr{Setpgid: true, Foreground: notTerminal == nil}})
	if err != nil {
		return SpawnFailed(os.Stderr, argv[0], err)
	}
	go func() {
		for s := range signals {
			if s != unix.SIGCHLD && s != unix.SIGURG { // the second is the Go runtime's own
				_ = unix.Kill(child, s.(syscall.Signal))
			}
		}
	}()
	for {
		var ws syscall.WaitStatus
		if pid, _ := syscall.Wait4(-1, &ws, 0, nil); pid == child {
			return ExitStatus(ws)
		}
	}
}
