package container

// ScratchDir is a directory in every sandbox that any user can write to and
// that snapshots leave out.
const ScratchDir = "/.belay/tmp"

// ContainerSpec describes a sandbox. Everything in it is recorded in
// snapshots, so secrets belong in Cmd.Env instead.
type ContainerSpec struct {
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
	// Workdir defaults to the image's, and is created if missing.
	Workdir string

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
}

// Network says what a sandbox can reach. The zero value allows nothing.
type Network struct {
	Mode NetworkMode
}

// NetworkMode is a kind of network access.
type NetworkMode string

const (
	// NetworkNone gives a sandbox a loopback interface of its own and no other.
	NetworkNone NetworkMode = "none"
	// NetworkFull lets a sandbox connect wherever the host can route.
	NetworkFull NetworkMode = "full"
)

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
