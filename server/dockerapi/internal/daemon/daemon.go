// Package daemon keeps the containers, images, volumes and networks of the Docker
// API, and gives them Docker's behaviour on a lifecycle.Runtime. It knows no HTTP.
//
// Its errors have the classes of containerd's errdefs. Those that clients are
// known to match by their text are worded as Docker words them.
package daemon

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"sync"

	cerrdefs "github.com/containerd/errdefs"
	"github.com/rs/zerolog"

	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/lifecycle"
	"github.com/belay-run/belay/state"
)

// Config is dockerapi.Config, which describes it.
type Config struct {
	Runtime   lifecycle.Runtime
	Store     *state.Store
	Dir       string
	Ephemeral bool
	Simulated bool
	Log       zerolog.Logger
}

// Daemon is safe for concurrent use.
type Daemon struct {
	Config
	records records
	events  bus

	life       context.Context //nolint:containedctx // what is done for a container outlasts the request
	endLife    context.CancelFunc
	background sync.WaitGroup

	// mu guards these, and all that changes in what they hold.
	mu       sync.Mutex
	boxes    map[string]*box
	names    map[string]*box
	execs    map[string]*execution
	images   []*storedImage
	volumes  map[string]*volumeRecord
	networks map[string]*networkRecord
}

// Open takes up what an earlier daemon left, and brings it into line with the runtime.
func Open(ctx context.Context, config Config) (*Daemon, error) {
	d := &Daemon{
		Config: config, records: newRecords(config),
		boxes: map[string]*box{}, names: map[string]*box{}, execs: map[string]*execution{}, volumes: map[string]*volumeRecord{}, networks: builtinNetworks(),
	}
	d.life, d.endLife = context.WithCancel(context.WithoutCancel(ctx))
	err := errors.Join(
		d.records.prepare(), d.loadImages(),
		load(d.records, volumeKind, func(v *volumeRecord) { d.volumes[v.Name] = v }),
		load(d.records, networkKind, func(n *networkRecord) { d.networks[n.ID] = n }),
		load(d.records, containerKind, func(r *containerRecord) { d.register(newBox(*r)) }),
	)
	if err == nil {
		err = d.reconcile(ctx)
	}
	if err != nil {
		d.Close()
		return nil, err
	}
	d.background.Go(d.emptyTrash)
	return d, nil
}

// Close stops watching containers, and leaves them and the runtime as they are. No call may be under way.
func (d *Daemon) Close() {
	d.endLife()
	d.background.Wait()
}

func newID() string {
	var id [32]byte
	_, _ = rand.Read(id[:]) // never fails
	return hex.EncodeToString(id[:])
}

func short(id string) string { return id[:12] }

func invalid(format string, args ...any) error {
	return fault.Newf(cerrdefs.ErrInvalidArgument, format, args...)
}

func notFound(format string, args ...any) error {
	return fault.Newf(cerrdefs.ErrNotFound, format, args...)
}

func conflict(format string, args ...any) error {
	return fault.Newf(cerrdefs.ErrConflict, format, args...)
}

func forbidden(format string, args ...any) error {
	return fault.Newf(cerrdefs.ErrPermissionDenied, format, args...)
}

func unsupported(format string, args ...any) error {
	return fault.Newf(cerrdefs.ErrNotImplemented, format, args...)
}
