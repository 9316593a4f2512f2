package container

import (
	"context"
	"io"
)

// Backend creates and drives sandboxes. All methods are safe for concurrent use.
//
// Paths name files as the sandbox's commands see them. A relative path starts
// at the sandbox's working directory, and a symbolic link never leads out of
// the sandbox.
type Backend interface {
	// Capabilities reports what the backend can do.
	Capabilities() Caps

	// Create starts a sandbox and the image's entrypoint in it, and returns
	// once the image's healthcheck passes, or at once if it has none. The
	// sandbox outlives the entrypoint. A failed Create leaves nothing behind.
	Create(ctx context.Context, spec ContainerSpec) (Handle, error)

	// Exec starts a command. If it cannot, both channels are nil.
	//
	// The first channel carries every byte of output, in order within each
	// stream. The caller must drain it or cancel ctx. After it closes, the
	// second yields one result and closes too.
	//
	// Processes that the command leaves in the background live on when it
	// exits. Cancelling ctx ends the command and all that it started, with
	// SIGTERM and then SIGKILL.
	Exec(ctx context.Context, h Handle, cmd Cmd) (<-chan IOChunk, <-chan ExecResult, error)

	// CaptureFiles reads regular files into memory, following symbolic links,
	// and returns them in the order asked. If one is missing, it returns no
	// files and an error that matches fs.ErrNotExist.
	CaptureFiles(ctx context.Context, h Handle, paths []string) ([]CapturedFile, error)

	// CopyTo writes files, replacing any that exist. They, and any missing
	// parents, belong to the sandbox's user. Existing parents keep their mode,
	// owner and type.
	CopyTo(ctx context.Context, h Handle, files []InputFile) error

	// Snapshot durably saves the sandbox's files as of one instant. If nothing
	// changed since the last Snapshot or Restore, it returns the same reference
	// and writes nothing. After a failure, the next call picks up every change.
	Snapshot(ctx context.Context, h Handle) (SnapshotRef, error)

	// Restore starts a sandbox with the files and settings of a snapshot, then
	// goes on as Create does. It pulls no image. Sandboxes restored from one
	// reference are independent of each other.
	Restore(ctx context.Context, ref SnapshotRef, name string) (Handle, error)

	// Destroy ends the sandbox's processes and removes it. Its snapshots stay.
	// A second call fails with ErrUnknownHandle.
	Destroy(ctx context.Context, h Handle) error
}

// Archiver moves directories and large files as tar streams, in bounded memory.
type Archiver interface {
	// CopyIn unpacks archive below dir, with the rules of Backend.CopyTo for
	// owners and existing directories. Symbolic links are stored as they are.
	CopyIn(ctx context.Context, h Handle, dir string, archive io.Reader) error

	// CopyOut writes the file or directory at path to archive, under path's
	// base name. A symbolic link at path is followed; those below it are not.
	CopyOut(ctx context.Context, h Handle, path string, archive io.Writer) error
}

// ImagePreparer fetches images ahead of Create and Restore.
type ImagePreparer interface {
	// PrepareImage makes image available, pulling or loading it if needed, and
	// returns a reference that will always mean the same content. During a
	// download it reports bytes to progress, which may be nil.
	PrepareImage(ctx context.Context, image string, progress func(done, total int64)) (string, error)
}

// ImageSaver is a backend that keeps images somewhere other than the blob store.
type ImageSaver interface {
	// SaveImage writes an image that is present, as "docker save" does.
	SaveImage(ctx context.Context, image string, archive io.Writer) error
}

// LabPreparer is a backend that takes ContainerSpec.Compose.
type LabPreparer interface {
	// PrepareLab reads a project, builds and pulls its images, and stores all
	// that it takes to start it again, bind mounts aside. It returns a reference
	// for ContainerSpec.Image, and the names of the services.
	PrepareLab(ctx context.Context, project Compose, progress func(done, total int64)) (ref string, services []string, err error)
}

// Sweeper cleans up after a process that died.
type Sweeper interface {
	// Sweep removes everything labelled with the backend's run ID, whichever
	// process created it. Call it before creating sandboxes.
	Sweep(ctx context.Context) error
}

// Handle identifies a live sandbox to the Backend value that made it.
type Handle struct {
	// ID is unique to the sandbox.
	ID string
	// Name is the name given to Create or Restore.
	Name string
	// ResolvedImageDigest is the pinned reference of the image that was
	// started, in a form that ContainerSpec.Image takes.
	ResolvedImageDigest string
	// Service is the service of a lab that commands and files go to. It starts as
	// the default one; set it in a copy of the handle to reach another.
	Service string
}

// SnapshotRef names a snapshot: it is the digest of its manifest in the blob store.
type SnapshotRef string

// SnapshotMode says how a backend takes snapshots. The zero value means that it takes none.
type SnapshotMode string

// SnapshotFSCoW snapshots hold the files that differ from the image, and no memory.
const SnapshotFSCoW SnapshotMode = "fs-cow"

// Caps describes a backend, so that callers need not know it by name.
type Caps struct {
	Snapshot SnapshotMode
	// RuntimeImage is set if Create honours ContainerSpec.PullIfAbsent.
	RuntimeImage bool
	// Shell is set if commands really run, from the image, with Cmd.Run going to its sh.
	Shell bool
	// Users is set if commands can run as, and files belong to, others than root.
	Users bool
	// Limits is set if the CPUs, memory and processes of ContainerSpec.Resources are enforced.
	Limits bool
	// Sudo is set if ContainerSpec.Sudo is honoured.
	Sudo bool
	// Shm is set if Resources.ShmBytes is honoured.
	Shm bool
	// OwnWorkdir is set if a working directory that the image already has is made the user's own.
	OwnWorkdir bool
	// Hostname is set if a sandbox's own name resolves in it, under every network mode.
	Hostname bool
	// Xattrs is set if snapshots keep user extended attributes and ACLs. File
	// capabilities are always kept.
	Xattrs bool
	// SparseFiles is set if runs of zeros take no disk space after Restore.
	SparseFiles bool
	// SubsecondTimes is set if snapshots keep modification times to the
	// nanosecond, and not just the second.
	SubsecondTimes bool
	// ImageRenames is set if the directories of the image can be renamed. Without it,
	// that may fail with EXDEV. Those that commands made can be renamed on every backend.
	ImageRenames bool
}
