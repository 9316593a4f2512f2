package lifecycle

import (
	"net/netip"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/container"
)

// Host means the machine itself, as the container whose namespace to share.
const Host = "host"

// Spec is all that it takes to start a container.
type Spec struct {
	Rootfs
	Process Process
	// Init runs the program under one that reaps orphans and passes signals on.
	Init bool
	// CloseStdin ends the program's input with the first Input that ends.
	CloseStdin bool
	// MaxOutputBytes is about how much of its output to keep. Zero leaves that to the runtime.
	MaxOutputBytes int64
	// Awaited says that a Lossless reader of the output is about to come.
	Awaited bool

	Hostname, Domainname string
	// SharePID, ShareIPC, ShareUTS and ShareNetwork are each empty, Host, or a running container's ID.
	SharePID, ShareIPC, ShareUTS, ShareNetwork string

	Security Security
	// Resources has no limit on processes if its Pids is zero.
	Resources container.Resources
	ShmBytes  int64
	Sysctls   map[string]string
	Ulimits   []Ulimit

	Endpoints []Endpoint
	Ports     []Port
	// Hosts has more lines for /etc/hosts, and Resolver more for /etc/resolv.conf.
	Hosts, Resolver []string
	// Nameservers replace the machine's own.
	Nameservers []netip.Addr
}

// Rootfs describes a container's files.
type Rootfs struct {
	ID string
	// Layers are the image's, in the blob store.
	Layers   []v1.Descriptor
	Mounts   []Mount
	ReadOnly bool
	// Volatile is set if its own files need not survive a power cut.
	Volatile bool
}

// Mount is a path of the host, or without a Source a tmpfs.
type Mount struct {
	Source, Target string
	ReadOnly       bool
	// MakeSource makes Source as a directory, if it does not exist.
	MakeSource bool
	// Seed fills Source, if it is empty, with what the image has at Target.
	Seed bool
	// Options are a tmpfs's.
	Options []string
}

// Process is a program to run.
type Process struct {
	Argv, Env     []string
	User, Workdir string
	Groups        []string
	// Stdin gives it an input that can be written to.
	Stdin    bool
	Terminal bool
	Size     container.TerminalSize
	// Timeout, if set, is when an exec is killed.
	Timeout time.Duration
}

// Security applies to all of a container's processes.
type Security struct {
	Capabilities    []string
	NoNewPrivileges bool
	// NoSeccomp and NoMasks leave out the filter, and the covers over /proc and /sys.
	NoSeccomp, NoMasks bool
}

// Ulimit is a resource limit, named as ulimit's manual does: nofile, for one. Below zero is unlimited.
type Ulimit struct {
	Name       string
	Soft, Hard int64
}

// Endpoint is a container's place on a network.
type Endpoint struct {
	NetworkID string
	// Gateway is not valid on a network that has no way out.
	Gateway netip.Addr
	Address netip.Prefix
	MAC     string
	// Names are what the network's other containers can call it.
	Names []string
}

// Port is a container's port, published on the host.
type Port struct {
	// Protocol is tcp or udp.
	Protocol string
	Number   uint16
	HostIP   string
	// The first free port from HostPort to HostPortEnd is taken. Zero means any.
	HostPort, HostPortEnd uint16
}
