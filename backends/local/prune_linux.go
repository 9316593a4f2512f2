package local

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/internal/dirlock"
)

func prune(ctx context.Context, dir string, opts PruneOptions) (pruned Pruned, err error) {
	remove := func(count *int, p string, remove func(string) error) error {
		size, err := diskUsage(p), ctx.Err()
		if err == nil && !opts.DryRun {
			err = remove(p)
		}
		if err == nil {
			*count, pruned.Bytes = *count+1, pruned.Bytes+size
		}
		return err
	}
	err = dirlock.Leftovers(filepath.Join(dir, sandboxesDir), func(p string) error { return remove(&pruned.Sandboxes, p, sweepSandbox) })
	caches, _ := os.ReadDir(filepath.Join(dir, filepath.Dir(host.LayersDir))) // without one, there is nothing to remove
	for _, cache := range caches {
		if !strings.HasPrefix(cache.Name(), filepath.Base(host.LayersDir)) {
			continue
		}
		err = errors.Join(err, dirlock.Leftovers(filepath.Join(dir, filepath.Dir(host.LayersDir), cache.Name()), func(p string) error {
			// What is not whole has a longer name, and what was made from no blob is too small to matter.
			kind, hex, _ := strings.Cut(filepath.Base(p), "-")
			if opts.Keep != nil && !strings.Contains(hex, ".") && (kind == "host" || kind == "mounts" || opts.Keep(digest.NewDigestFromEncoded(digest.SHA256, hex))) {
				return nil
			}
			return remove(&pruned.Layers, p, host.Evict)
		}))
	}
	return pruned, err
}

// diskUsage counts what it can reach below dir.
func diskUsage(dir string) (bytes int64) {
	_ = filepath.WalkDir(dir, func(_ string, d fs.DirEntry, _ error) error {
		if d == nil {
			return nil
		}
		if info, err := d.Info(); err == nil {
			bytes += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return nil
	})
	return bytes
}
