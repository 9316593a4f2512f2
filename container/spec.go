package container

// ScratchDir is a directory in every sandbox that any user can write to and
// that snapshots leave out.
const ScratchDir = "/.belay/tmp"

// ContainerSpec describes a sandbox. Everything in it is recorded in
// snapshots, so secrets belong in Cmd.Env instead.
type ContainerSpec struct { //nolint:revive // a bare Spec would read as the OCI runtime's
	// Name labels the sandbox for people. It need not be unique.
	Name string

	// Image is a registry reference; a path, starting with "/", "./" or "../",
	// to an OCI layout, an image archive or a root filesystem; or what
	// ImagePreparer.PrepareImage or LabPreparer.PrepareLab returned.
	Image string
	// PullIfAbsent lets Create pull Image, which must then be pinned by digest.
	// Without it, a registry image must be present already. A lab's images may be tags.
	PullIfAbsent bool

	// Compose, in place of Image, makes the sandbox a lab of several services.
	// The fields below then apply to commands in the service named by Service,
	// but for Entrypoint and Cmd, which a lab does not take, and Network and
	// Snapshot, which apply to all of it.
	Compose *Compose
	// Service is a lab's default service. It may be left out if there is only one.
	Service string

	// Entrypoint and Cmd replace the image's unless nil. As in Docker, setting
	// Entrypoint also drops the image's Cmd.
	Entrypoint []string
	Cmd        []string
	// Env adds to the image's environment.
	Env map[string]string
	// User is a name or number, with an optional ":group". It defaults to the image's.
	User string
	// Workdir defaults to the image's, and is created if missing. It is made
	// User's own, unless it is a directory of the system such as / or /usr.
	Workdir string
	// Sudo lets programs gain privileges through setuid bits and file
	// capabilities, as sudo and ping do, and lets root open raw sockets.
	Sudo bool

	Resources Resources
	Network   Network
	Snapshot  SnapshotPolicy
}

// Compose names the files of a Compose project.
type Compose struct {
	// Files are merged in order. The first one's directory is the project's.
	Files    []string
	Profiles []string
	// EnvFiles are read for interpolation, in place of the project's .env.
	EnvFiles []string
}

// Resources limits a sandbox as a whole.
type Resources struct {
	// CPUs is the processor time allowed, in cores. Zero means no limit.
	CPUs float64
	// MemoryBytes bounds memory and swap together. Zero means no limit.
	MemoryBytes int64
	// Pids bounds processes and threads. Zero means 4096.
	Pids int64
	// ShmBytes is the size of /dev/shm. Zero means 64 MiB. What is kept there counts toward MemoryBytes.
	ShmBytes int64
}

// Network says what a sandbox can reach. The zero value allows nothing.
type Network struct {
	Mode NetworkMode
	// Allow lists the destinations for NetworkAllow. Each is a name, "*.name", an
	// address or a CIDR range, with ":port" or ":*" unless it means 80 and 443.
	// A loopback, private or link-local address is refused unless it is listed itself.
	Allow []string
}

// NetworkMode is a kind of network access.
type NetworkMode string

const (
	// NetworkNone gives a sandbox a loopback interface of its own and no other.
	NetworkNone NetworkMode = "none"
	// NetworkAllow gives a sandbox no way out but an HTTP proxy, which keeps to Network.Allow.
	NetworkAllow NetworkMode = "allow"
	// NetworkFull lets a sandbox connect wherever the host can route.
	NetworkFull NetworkMode = "full"
)

// Egress is what a backend's proxy knows that snapshots must not.
type Egress struct {
	Secrets []BoundSecret
	// Log, if set, hears of each connection that is allowed or refused. Calls may overlap.
	Log func(Connection)
}

// BoundSecret is a secret that sandboxes use without seeing. The proxy puts Value
// in place of Placeholder, in the headers and query of requests to Hosts, which
// are written as in Network.Allow. On ports 80 and 443 it does so only over HTTPS.
type BoundSecret struct {
	Placeholder, Value string
	Hosts              []string
}

// Connection is the proxy's decision on a destination.
type Connection struct {
	// SandboxID is the Handle.ID of the sandbox that asked.
	SandboxID string `json:"-"`
	// Host comes from the sandbox.
	Host    string `json:"host"`
	Port    int    `json:"port"`
	Allowed bool   `json:"allowed"`
	// Reason says why it was refused, or why it failed though allowed.
	Reason string `json:"reason,omitempty"`
}

// SnapshotPolicy tunes a sandbox's snapshots.
type SnapshotPolicy struct {
	// Exclude lists paths whose changes are not saved, with all below them.
	// Each is a path.Match pattern: an absolute path, or a name without a
	// slash, which matches in any directory.
	Exclude []string
	// MaxBytes caps the compressed bytes that one Snapshot call may add. Zero
	// means the backend's cap.
	MaxBytes int64
}
