package guest

import (
	"bufio"
	"errors"
	"os"
	"os/signal"
	"runtime"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// serve is PID 1 of a local sandbox. It returns, and the kernel then kills the
// sandbox, when the host's end of the control socket closes.
func serve() error {
	const controlFD = 3
	runtime.GOMAXPROCS(1)
	reserveThreads(3)
	outliveSignals()
	unix.CloseOnExec(controlFD)
	unix.Umask(0o022)
	// Commands that run as root must not read this process or take its descriptors.
	if err := unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0); err != nil {
		return err
	}
	if err := unix.SetNonblock(controlFD, true); err != nil {
		return err
	}
	control := os.NewFile(controlFD, "control")
	if err := greet(control); err != nil {
		return err
	}

	s := &server{waiting: map[int]*os.File{}}
	s.oomScore, _ = os.OpenFile("/proc/self/oom_score_adj", os.O_WRONLY, 0) // without it, the kernel picks by size alone
	s.fixedGroups = groupsAreFixed()
	exits := make(chan os.Signal, 1)
	signal.Notify(exits, unix.SIGCHLD)
	go func() {
		for range exits {
			s.reap()
		}
	}()
	for {
		fds, err := receiveFDs(control)
		if err != nil || len(fds) != 4 {
			return err
		}
		go s.start(fds[:3], os.NewFile(uintptr(fds[3]), "request"))
	}
}

// reserveThreads leaves the runtime with idle threads. It dies if it needs one
// while a fork bomb holds the sandbox at its process limit.
func reserveThreads(n int) {
	var locked, done sync.WaitGroup
	locked.Add(n)
	for range n {
		done.Go(func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			locked.Done()
			locked.Wait()
		})
	}
	done.Wait()
}

// greet installs the seccomp filter that the host sends first, and answers with the protocol number.
func greet(control *os.File) error {
	filter := make([]byte, unix.BPF_MAXINSNS*unix.SizeofSockFilter)
	n, err := control.Read(filter)
	if err != nil {
		return err
	}
	if err := installFilter(filter[:n], unix.SECCOMP_FILTER_FLAG_TSYNC); err != nil {
		return err
	}
	if err := dropAdmin(); err != nil {
		return err
	}
	_, err = control.Write([]byte{protocol})
	return err
}

// receiveFDs returns no descriptors at the end of the stream.
func receiveFDs(control *os.File) ([]int, error) {
	raw, err := control.SyscallConn()
	if err != nil {
		return nil, err
	}
	var fds []int
	var recvErr error
	err = raw.Read(func(fd uintptr) bool {
		fds, recvErr = ReceiveFDs(int(fd))
		return !errors.Is(recvErr, unix.EAGAIN)
	})
	return fds, errors.Join(err, recvErr)
}

// ReceiveFDs reads one message from a socket, and returns up to four descriptors that came with it.
func ReceiveFDs(socket int) ([]int, error) {
	oob := make([]byte, unix.CmsgSpace(4*4))
	_, oobn, _, _, err := unix.Recvmsg(socket, make([]byte, 1), oob, unix.MSG_CMSG_CLOEXEC)
	if err != nil || oobn == 0 {
		return nil, err
	}
	messages, err := unix.ParseSocketControlMessage(oob[:oobn])
	if err != nil {
		return nil, err
	}
	return unix.ParseUnixRights(&messages[0])
}

type server struct {
	oomScore    *os.File
	fixedGroups bool

	// mu is held from fork until the child is in waiting, so no exit is missed.
	mu      sync.Mutex
	waiting map[int]*os.File
}

func (s *server) start(stdio []int, conn *os.File) {
	req, err := readRequest(bufio.NewReader(conn))
	s.mu.Lock()
	defer s.mu.Unlock()
	var pid int
	if err == nil {
		pid, err = s.fork(req, stdio)
	}
	for _, fd := range stdio {
		_ = unix.Close(fd)
	}
	if err != nil {
		errno := unix.EINVAL
		errors.As(err, &errno)
		reply(conn, uint8(errno))
		_ = conn.Close()
		return
	}
	reply(conn, 0)
	s.waiting[pid] = conn
}

func (s *server) fork(req *Request, stdio []int) (int, error) {
	if err := req.Tag.Adopt(); err != nil {
		return 0, err
	}
	// Under memory pressure, commands go before this process.
	_, _ = s.oomScore.WriteString("1000")
	defer s.oomScore.WriteString("0")
	_, notTerminal := unix.IoctlGetTermios(stdio[0], unix.TCGETS)
	return spawn(req.Argv, &syscall.ProcAttr{
		Dir: req.Dir, Env: req.Env, Files: []uintptr{uintptr(stdio[0]), uintptr(stdio[1]), uintptr(stdio[2])},
		Sys: &syscall.SysProcAttr{Setsid: true, Setctty: notTerminal == nil, Credential: &syscall.Credential{
			Uid: req.UID, Gid: req.GID, Groups: req.Groups, NoSetGroups: s.fixedGroups,
		}},
	})
}

func (s *server) reap() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for {
		var ws syscall.WaitStatus
		pid, err := syscall.Wait4(-1, &ws, unix.WNOHANG|unix.WALL, nil)
		if pid <= 0 && !errors.Is(err, unix.EINTR) {
			return
		}
		if conn := s.waiting[pid]; conn != nil && !ws.Stopped() {
			delete(s.waiting, pid)
			reply(conn, uint8(ExitStatus(ws)))
			_ = conn.Close()
		}
	}
}

func reply(conn *os.File, value uint8) {
	_ = conn.SetWriteDeadline(time.Now().Add(time.Second))
	_, _ = conn.Write([]byte{value}) // the host may have stopped listening
}
