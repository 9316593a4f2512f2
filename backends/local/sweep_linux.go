package local

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/internal/dirlock"
)

// sandboxesDir, below the backend's directory, has a directory for each sandbox.
const sandboxesDir = "sandboxes"

// makeSandboxDir makes a directory that counts as a leftover once the file is closed.
func makeSandboxDir(dir, label, id string) (*os.File, error) {
	parent := filepath.Join(dir, sandboxesDir)
	if err := os.MkdirAll(parent, 0o700); err != nil {
		return nil, err
	}
	return dirlock.Make(filepath.Join(parent, label+"@"+id))
}

func (b *Backend) sweep(ctx context.Context) error {
	parent := filepath.Join(b.dir, sandboxesDir)
	entries, err := os.ReadDir(parent)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, e := range entries {
		if strings.HasPrefix(e.Name(), b.runID+"@") && ctx.Err() == nil {
			err = errors.Join(err, sweepSandbox(filepath.Join(parent, e.Name())))
		}
	}
	return errors.Join(err, ctx.Err())
}

// sweepSandbox removes what a dead process left. The sandbox's processes have
// followed it, unless they were frozen at the time.
func sweepSandbox(dir string) error {
	_, id, _ := strings.Cut(filepath.Base(dir), "@")
	if err := errors.Join(reapContainers(dir), host.RemoveCgroups(dir, id)); err != nil {
		return fmt.Errorf("remove the leftover sandbox %s: %w", dir, err)
	}
	return os.RemoveAll(dir)
}
