package guest

// Launch tells "belay-init launch" what to become. It starts as root of a container
// with more capabilities than the program is to have, since without one of them
// only a process that can gain no privileges may install a seccomp filter.
type Launch struct {
	Request
	// Capabilities has a bit for each that root is to keep.
	Capabilities    uint64
	NoNewPrivileges bool
	// Filter is the seccomp filter's instructions, as the kernel takes them.
	Filter []byte
	// Main is set for the container's first process, which dies with the thread that started it.
	Main bool
	// Reaper stays as that process, and runs the program as its child.
	Reaper bool
}

// LaunchPath is where belay-init is in such a container: on a tmpfs, so that it leaves no trace.
const LaunchPath = "/dev/.belay-init"

// LaunchCapabilities are those that it needs.
var LaunchCapabilities = []string{"CAP_CHOWN", "CAP_SETGID", "CAP_SETPCAP", "CAP_SETUID", "CAP_SYS_ADMIN"}

// LaunchError says why the program is not running.
type LaunchError struct {
	Message string
	// Missing is set if there is no such program.
	Missing bool
}

func (e *LaunchError) Error() string { return e.Message }
