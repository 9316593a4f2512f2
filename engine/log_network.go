package engine

import (
	"bytes"
	"context"
	"encoding/json"
	"strings"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine/internal/steplog"
	"github.com/belay-run/belay/internal/mask"
)

// maxHeldConnections bounds those that are kept while no step runs in their sandbox.
const maxHeldConnections = 10_000

// networkLog takes the proxy's decisions to the log of the step that is running
// in their sandbox. Those made between steps go with the next one.
type networkLog struct {
	mu      sync.Mutex
	running map[string]*logWriter // by the sandbox's ID
	held    map[string][][]byte
}

func (x *execution) logConnection(c container.Connection) {
	// A sandbox may put a secret in a name, and names are compared in lower case.
	for _, value := range x.secrets.real {
		c.Host = mask.New(strings.ToLower(value)).String(c.Host)
		c.Reason = mask.New(strings.ToLower(value)).String(c.Reason)
	}
	entry, _ := json.Marshal(c) // plain fields always have a form
	n := &x.network
	n.mu.Lock()
	defer n.mu.Unlock()
	event := Event{Kind: EventConnection, Connection: c}
	if log := n.running[c.SandboxID]; log != nil {
		event.Step = log.step
		_ = log.save(steplog.Network, entry) // the step fails on it
	} else if len(n.held[c.SandboxID]) < maxHeldConnections {
		n.held[c.SandboxID] = append(n.held[c.SandboxID], entry)
	}
	x.emit(event)
}

func (n *networkLog) listen(sandboxID string, log *logWriter) (stop func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, entry := range n.held[sandboxID] {
		_ = log.save(steplog.Network, entry) // the step fails on it
	}
	delete(n.held, sandboxID)
	n.running[sandboxID] = log
	return func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.running, sandboxID)
	}
}

// storeLateConnections saves, as a log, the connections that no step came to take.
func (x *execution) storeLateConnections(ctx context.Context) (digest.Digest, error) {
	n := &x.network
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(n.held) == 0 {
		return "", nil
	}
	log := []byte(steplog.Header)
	for _, entries := range n.held {
		for _, entry := range entries {
			log = steplog.Append(log, steplog.Network, entry)
		}
	}
	return x.blobs.Put(ctx, bytes.NewReader(log))
}
