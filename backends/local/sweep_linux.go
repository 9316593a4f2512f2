package local

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/opencontainers/cgroups"
	"github.com/opencontainers/cgroups/manager"
	"golang.org/x/sys/unix"
)

// cgroupsFile, in a sandbox's directory, maps each controller to the sandbox's cgroup.
const cgroupsFile = "cgroups.json"

func (b *Backend) sweep(ctx context.Context) error {
	parent := filepath.Join(b.dir, sandboxesDir)
	entries, err := os.ReadDir(parent)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, e := range entries {
		if id, ours := strings.CutPrefix(e.Name(), b.runID+"@"); ours && ctx.Err() == nil {
			err = errors.Join(err, sweepSandbox(filepath.Join(parent, e.Name()), id))
		}
	}
	return errors.Join(err, ctx.Err())
}

// sweepSandbox removes what a dead process left. The sandbox's processes have
// followed it, unless they were frozen at the time.
func sweepSandbox(dir, id string) error {
	var paths map[string]string
	// Without a whole file, no cgroup was made, or the machine has restarted since.
	if data, err := os.ReadFile(filepath.Join(dir, cgroupsFile)); err == nil && json.Unmarshal(data, &paths) == nil {
		if err := removeCgroups(paths, id); err != nil {
			return fmt.Errorf("remove the leftover sandbox %s: %w", dir, err)
		}
	}
	return os.RemoveAll(dir)
}

func removeCgroups(paths map[string]string, id string) error {
	for _, p := range paths {
		if filepath.Base(p) != cgroupName(id) {
			return fmt.Errorf("%s is not its cgroup", p)
		}
	}
	groups, err := manager.NewWithPaths(&cgroups.Cgroup{Resources: &cgroups.Resources{}}, paths)
	if err != nil {
		return err
	}
	// Freezing keeps the numbers from passing to other processes before they are signalled.
	if groups.Freeze(cgroups.Frozen) == nil {
		pids, _ := groups.GetAllPids() // if any is missed, Destroy fails below
		for _, pid := range pids {
			_ = unix.Kill(pid, unix.SIGKILL)
		}
		_ = groups.Freeze(cgroups.Thawed)
	}
	return groups.Destroy()
}
