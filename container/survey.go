package container

import "context"

// Surveyor tells what a restore would lose.
type Surveyor interface {
	// Survey reports what the sandbox has now that a snapshot cannot hold. It
	// is cheap enough to call after every Snapshot.
	Survey(ctx context.Context, h Handle) (Survey, error)
}

// Survey is what a sandbox has that a snapshot cannot hold. The names and paths
// in it come from the sandbox, and are untrusted.
type Survey struct {
	// Processes lists the live processes that commands or the entrypoint started
	// in the handle's sandbox or service, by ID. It has no zombies, and none of
	// the backend's own.
	Processes []Process
	// Excluded has up to 10 absolute paths that SnapshotPolicy.Exclude matched
	// and the last Snapshot left out, those nearest to the root first. Each was
	// written or changed since Create or Restore, as far as the backend can
	// tell. For a lab, they come from all of its services and volumes.
	Excluded []string
}

// Process is a process in a sandbox.
type Process struct {
	// ID stays the same for as long as the process lives. It need not be the
	// number that the sandbox's commands see.
	ID int
	// Parent is the ID of another process of the same Survey. It is zero for one
	// that the backend started, or whose parent has exited.
	Parent int
	// Name is the short name of its program, never with arguments.
	Name string
}
