package rootless

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	osuser "os/user"
	"strconv"
	"syscall"

	"github.com/moby/sys/user"
	"golang.org/x/sys/unix"
)

// helperEnv tells the second run the user's IDs, and the helper's process and socket.
const helperEnv = "_BELAY_USERNS"

// helperScript waits to be told, then maps the subordinate IDs, which only a process outside the namespace can.
const helperScript = `read -r go && newuidmap $PPID $1 && newgidmap $PPID $2`

var (
	// entered is set in the second run, with how that went.
	entered bool
	failure error
	// Unmapped says why the namespace has no subordinate IDs, if the user has some.
	Unmapped error
)

// Enter runs the program again as root of a new user namespace. It returns only
// if it cannot, or is root already, or has been run again.
func Enter() error {
	if entered || os.Geteuid() == 0 {
		return failure
	}
	if err := Check(); err != nil {
		return err
	}
	uid, gid := os.Geteuid(), os.Getegid()
	pid, socket, err := startHelper(uid, gid)
	if err != nil {
		return fmt.Errorf("start newuidmap: %w", err)
	}
	self, err := os.Executable()
	if err == nil {
		err = syscall.Exec(self, os.Args, append(os.Environ(), fmt.Sprintf("%s=%d %d %d %d", helperEnv, uid, gid, pid, socket)))
	}
	if pid != 0 {
		_ = unix.Close(socket)
		_, _ = unix.Wait4(pid, nil, 0, nil)
	}
	return fmt.Errorf("run this program again: %w", err)
}

// Check finds out whether this user may be root of a namespace, and mount there.
func Check() error {
	// The child does all that, and only then fails to find its program.
	_, err := syscall.ForkExec("/dev/null/none", nil, &syscall.ProcAttr{Sys: &syscall.SysProcAttr{
		Cloneflags: unix.CLONE_NEWUSER, Unshareflags: unix.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
	}})
	if errors.Is(err, unix.ENOTDIR) {
		return nil
	}
	return explainBlocked(err, func(name string) string {
		value, _ := os.ReadFile("/proc/sys/" + name) // most kernels have only some
		return string(bytes.TrimSpace(value))
	})
}

func explainBlocked(err error, sysctl func(name string) string) error {
	const blocked = "an ordinary user needs user namespaces, and "
	switch {
	case sysctl("kernel/apparmor_restrict_unprivileged_userns") == "1":
		return errors.New(blocked + "AppArmor restricts them (kernel.apparmor_restrict_unprivileged_userns); give this program an AppArmor profile with the rule userns, or run as root")
	case sysctl("kernel/unprivileged_userns_clone") == "0":
		return errors.New(blocked + "they are off; have root run sysctl kernel.unprivileged_userns_clone=1, or run as root")
	case errors.Is(err, unix.ENOSPC):
		return errors.New(blocked + "no more are allowed; have root run sysctl user.max_user_namespaces=10000, or run as root")
	}
	return fmt.Errorf(blocked+"cannot make one (%w); in a container, run it privileged, or else run as root", err)
}

// startHelper returns a pid of zero if the user has no subordinate IDs. The socket stays open across exec.
func startHelper(uid, gid int) (pid, socket int, err error) {
	uids, gids := mapping("/etc/subuid", uid, uid), mapping("/etc/subgid", uid, gid)
	if uids == "" || gids == "" {
		return 0, 0, nil
	}
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, 0, err
	}
	theirs := os.NewFile(uintptr(fds[1]), "helper")
	defer theirs.Close()
	helper := exec.Command("/bin/sh", "-c", helperScript, "sh", uids, gids) //nolint:noctx // it ends with its socket
	helper.Stdin, helper.Stderr = theirs, theirs
	if err := helper.Start(); err != nil {
		return 0, 0, errors.Join(err, unix.Close(fds[0]))
	}
	_, err = unix.FcntlInt(uintptr(fds[0]), unix.F_SETFD, 0)
	return helper.Process.Pid, fds[0], err
}

// mapping returns the arguments that map own to 0, and the ranges that file gives the user to 1 and up.
func mapping(file string, uid, own int) string {
	names := map[string]bool{strconv.Itoa(uid): true}
	if account, err := osuser.LookupId(strconv.Itoa(uid)); err == nil {
		names[account.Username] = true
	}
	ranges, _ := user.ParseSubIDFileFilter(file, func(r user.SubID) bool { return names[r.Name] && r.Count > 0 }) // no file means none
	if len(ranges) == 0 {
		return ""
	}
	args, next := fmt.Sprintf("0 %d 1", own), int64(1)
	for _, r := range ranges {
		args, next = args+fmt.Sprintf(" %d %d %d", next, r.SubID, r.Count), next+r.Count
	}
	return args
}

// init gives the new namespace its IDs, before much else can ask who this is.
func init() {
	var uid, gid, pid, socket int
	if _, err := fmt.Sscan(os.Getenv(helperEnv), &uid, &gid, &pid, &socket); err != nil {
		return
	}
	entered, failure = true, os.Unsetenv(helperEnv)
	if pid != 0 {
		helper := os.NewFile(uintptr(socket), "helper")
		_, _ = helper.WriteString("go\n")
		complaint, _ := io.ReadAll(helper)
		var status unix.WaitStatus
		if _, _ = unix.Wait4(pid, &status, 0, nil); status != 0 {
			Unmapped = errors.New(string(bytes.TrimSpace(complaint)))
		}
		_ = helper.Close()
	}
	// A process may map its own ID, and no other, by itself.
	if os.Getegid() != 0 {
		failure = os.WriteFile("/proc/self/setgroups", []byte("deny"), 0)
		if failure == nil {
			failure = os.WriteFile("/proc/self/gid_map", fmt.Appendf(nil, "0 %d 1", gid), 0)
		}
	}
	if os.Geteuid() != 0 && failure == nil {
		failure = os.WriteFile("/proc/self/uid_map", fmt.Appendf(nil, "0 %d 1", uid), 0)
	}
	if failure != nil {
		failure = fmt.Errorf("cannot become root of a user namespace (%w); run as root", failure)
	}
}
