package engine

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"io"
	"os"
	"path/filepath"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine/internal/reach"
	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/internal/workflow"
)

// cachedSetup is an entry of the cache of setups, a file that is named by its key. It keeps no blob
// alive: the runs that started from the snapshot do that, and the entry is of no use once they are gone.
type cachedSetup struct {
	Snapshot container.SnapshotRef `json:"snapshot"`
	Unsaved  *unsaved              `json:"unsaved,omitempty"`
}

// setupInputs is what must be the same for a setup's result to be used again.
// The limits and the network are left out: they decide whether it works, and not what it makes.
type setupInputs struct {
	Image      string
	Entrypoint []string
	Cmd        []string
	SandboxEnv map[string]string
	User       string
	Workdir    string
	Sudo       bool
	Exclude    []string

	Script     string
	Shell      workflow.Shell
	ScriptUser string
	ScriptEnv  map[string]string
	Files      digest.Digest

	// Caps keeps a result from a backend that holds less, or runs nothing, away from one that would do better.
	Caps container.Caps
}

// setupKey is an HMAC under the store's key, since the variables include secrets.
func (x *execution) setupKey(s *setup) (string, error) {
	inputs, err := json.Marshal(setupInputs{
		Image:      s.spec.Image,
		Entrypoint: s.spec.Entrypoint,
		Cmd:        s.spec.Cmd,
		SandboxEnv: s.spec.Env,
		User:       s.spec.User,
		Workdir:    s.spec.Workdir,
		Sudo:       s.spec.Sudo,
		Exclude:    s.spec.Snapshot.Exclude,
		Script:     s.sandbox.Setup.Run,
		Shell:      s.sandbox.Setup.Shell,
		ScriptUser: s.sandbox.Setup.User,
		ScriptEnv:  s.env,
		Files:      s.files.Digest,
		Caps:       x.backend.Capabilities(),
	})
	if err != nil {
		return "", err
	}
	storeKey, err := x.Store.Key()
	if err != nil {
		return "", err
	}
	mac := hmac.New(sha256.New, storeKey)
	mac.Write(inputs)
	return hex.EncodeToString(mac.Sum(nil)), nil
}

func (e *Engine) setupCacheDir() string { return filepath.Join(e.Store.Dir(), "cache", "setups-v1") }

// findSetup returns an entry only if all of its blobs are stored. From then on, gc leaves them alone.
func (e *Engine) findSetup(ctx context.Context, key string) (entry cachedSetup, found bool) {
	data, err := os.ReadFile(filepath.Join(e.setupCacheDir(), key))
	if err != nil {
		return cachedSetup{}, false
	}
	if err := json.Unmarshal(data, &entry); err != nil || entry.Snapshot == "" {
		return cachedSetup{}, false
	}

	blobs := e.Store.Blobs()
	root := reach.New(blobs).Snapshot(ctx, entry.Snapshot)
	// The image is the run's own, which is ready already. Of one that was pulled, the store need have nothing.
	seen := map[*reach.Node]bool{}
	for _, n := range root.Refs {
		seen[n] = n != nil && n.Optional
	}
	whole := true
	reach.Walk(seen, []*reach.Node{root}, func(n *reach.Node) {
		stored, err := blobs.Has(ctx, n.Digest)
		if err != nil || !stored || n.Err != nil {
			whole = false
		}
	})
	return entry, whole
}

func (e *Engine) keepSetup(key string, entry cachedSetup) error {
	if err := os.MkdirAll(e.setupCacheDir(), 0o700); err != nil {
		return err
	}
	tmp, err := e.Store.TempDir()
	if err != nil {
		return err
	}
	return durable.WriteFile(tmp, func(w io.Writer) (string, error) {
		return filepath.Join(e.setupCacheDir(), key), json.NewEncoder(w).Encode(entry)
	})
}
