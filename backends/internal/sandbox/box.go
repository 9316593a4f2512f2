package sandbox

import (
	"context"
	"path"
	"sync"
	"sync/atomic"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/state/snapshot"
)

// cleanupTimeout bounds work that must go on after its caller has given up.
const cleanupTimeout = time.Minute

var errDestroyed = fault.Newf(container.ErrUnknownHandle, "the sandbox was destroyed")

// Box gives a Machine the semantics of container.Backend.
type Box struct {
	machine  Machine
	settings snapshot.Settings
	proxyEnv map[string]string
	// trust is set if the proxy issues certificates.
	trust    *trust
	history  history
	hasShell atomic.Bool

	// still is held for writing while the machine is frozen, and for reading by what would disturb that.
	still sync.RWMutex

	// Destroy ends life, and waits for the calls that are counted in users.
	mu      sync.Mutex
	life    context.Context //nolint:containedctx // the sandbox's lifetime, not a request's
	endLife context.CancelFunc
	users   sync.WaitGroup
}

// NewBox takes over a machine.
func NewBox(machine Machine, settings snapshot.Settings) *Box {
	b := &Box{machine: machine, settings: settings}
	b.life, b.endLife = context.WithCancel(context.Background())
	return b
}

// use registers a call. The context that it returns also ends with the sandbox.
func (b *Box) use(ctx context.Context) (_ context.Context, done func(), err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.life.Err() != nil {
		return nil, nil, errDestroyed
	}
	if err := ctx.Err(); err != nil {
		return nil, nil, err
	}
	b.users.Add(1)
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(b.life, cancel)
	return ctx, func() { stop(); cancel(); b.users.Done() }, nil
}

// Hold keeps commands from starting and files from being copied in, until release.
func (b *Box) Hold() (release func()) {
	b.still.Lock()
	return b.still.Unlock
}

// Destroy removes the machine and waits for the calls that were using it.
func (b *Box) Destroy(ctx context.Context) error {
	b.mu.Lock()
	b.endLife()
	b.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, cleanupTimeout)
	defer cancel()
	err := b.machine.Destroy(ctx)
	b.users.Wait()
	return err
}

// abs resolves p against the working directory.
func (b *Box) abs(p string) string {
	if path.IsAbs(p) {
		return path.Clean(p)
	}
	return path.Join(b.settings.Workdir, p)
}
