// Command probe does, inside a test's sandbox, what busybox cannot.
package main

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"runtime"
	"strconv"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "probe:", err)
		os.Exit(1)
	}
}

func main() {
	switch command, args := os.Args[1], os.Args[2:]; command {
	case "echo":
		fmt.Println(args[0])
	case "noise": // SEED SIZE: bytes that cannot be compressed
		must(io.CopyN(os.Stdout, rand.NewChaCha8([32]byte{args[0][0]}), must(strconv.ParseInt(args[1], 10, 64))))
	case "operations": // reads them from its input
		runOperations()
	case "rename": // OLD NEW: prints "ok", or the name of the error
		if errno, failed := errors.AsType[unix.Errno](unix.Rename(args[0], args[1])); failed {
			fmt.Println(unix.ErrnoName(errno))
		} else {
			fmt.Println("ok")
		}
	case "setxattr": // PATH NAME HEX
		check(unix.Setxattr(args[0], args[1], must(hex.DecodeString(args[2])), 0))
	case "getxattr": // PATH NAME
		buf := make([]byte, 1024)
		fmt.Printf("%x\n", buf[:must(unix.Getxattr(args[0], args[1], buf))])
	case "socket": // PATH
		check(unix.Bind(must(unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM, 0)), &unix.SockaddrUnix{Name: args[0]}))
	case "fetch": // URL KEY PROXY: posts stdin
		transport := new(http.Transport)
		if args[2] != "" {
			transport.Proxy = http.ProxyURL(must(url.Parse(args[2])))
		}
		req := must(http.NewRequestWithContext(context.Background(), http.MethodPost, args[0], os.Stdin))
		req.Header.Set("Authorization", args[1])
		response, err := transport.RoundTrip(req)
		check(err)
		defer response.Body.Close()
		must(io.Copy(os.Stdout, response.Body))
	case "hog":
		for {
			memory := must(unix.Mmap(-1, 0, 8<<20, unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_POPULATE))
			memory[0] = 1
		}
	case "map": // PATH FIFO: writes "1" to the mapped file, and "2" once FIFO has been written to
		file := must(os.OpenFile(args[0], os.O_RDWR, 0))
		memory := must(unix.Mmap(int(file.Fd()), 0, 1, unix.PROT_WRITE|unix.PROT_READ, unix.MAP_SHARED))
		memory[0] = '1'
		must(os.ReadFile(args[1]))
		memory[0] = '2'
	case "churn": // A B: counts upward for ever, in A and then in B
		a, b := must(os.Create(args[0])), must(os.Create(args[1]))
		for n := 0; ; n++ {
			must(fmt.Fprintln(a, n))
			must(fmt.Fprintln(b, n))
			time.Sleep(50 * time.Microsecond)
		}
	case "swap": // A B: exchanges two names for ever
		for {
			check(unix.Renameat2(unix.AT_FDCWD, args[0], unix.AT_FDCWD, args[1], unix.RENAME_EXCHANGE))
		}
	case "forbidden": // names each of some dangerous calls that is not refused. None would do harm.
		for name, call := range map[string][3]uintptr{
			"keyctl":      {unix.SYS_KEYCTL, unix.KEYCTL_GET_KEYRING_ID, ^uintptr(0)},
			"io_uring":    {unix.SYS_IO_URING_SETUP},
			"bpf":         {unix.SYS_BPF, 1 << 20},
			"unshare":     {unix.SYS_UNSHARE, unix.CLONE_NEWUSER},
			"setns":       {unix.SYS_SETNS, 1 << 20},
			"perf":        {unix.SYS_PERF_EVENT_OPEN},
			"open handle": {unix.SYS_OPEN_BY_HANDLE_AT, 1 << 20},
			"raw socket":  {unix.SYS_SOCKET, unix.AF_PACKET, unix.SOCK_RAW},
		} {
			if _, _, errno := unix.RawSyscall(call[0], call[1], call[2], 0); errno != unix.EPERM && errno != unix.ENOSYS {
				fmt.Println(name, errno)
			}
		}
	case "nodev": // PROGRAM ARGS...: runs it as on a kernel that has no file system to mount
		runtime.LockOSThread()
		const offsetOfFlags = 16 + 3*8
		filter := []unix.SockFilter{
			{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS},
			{Code: unix.BPF_JMP | unix.BPF_JEQ, K: unix.SYS_MOUNT, Jf: 3},
			{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: offsetOfFlags},
			{Code: unix.BPF_JMP | unix.BPF_JSET, K: unix.MS_REC, Jt: 1},
			{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ERRNO | uint32(unix.ENODEV)},
			{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ALLOW},
		}
		program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
		if _, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, 0, uintptr(unsafe.Pointer(&program))); errno != 0 {
			check(errno)
		}
		check(unix.Exec(args[0], args, os.Environ()))
	case "deep": // DEPTH NAME: a path longer than any system call takes whole
		for range must(strconv.Atoi(args[0])) {
			if err := os.Mkdir(args[1], 0o755); !os.IsExist(err) {
				check(err)
			} else {
				fmt.Print(".")
			}
			check(os.Chdir(args[1]))
		}
	default:
		check(fmt.Errorf("unknown command %q", command))
	}
}
