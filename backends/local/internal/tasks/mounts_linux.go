package tasks

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/backends/local/internal/renames"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/lifecycle"
	"github.com/belay-run/belay/internal/rootfs"
)

// etcFiles are kept in the container's directory, and mounted in its /etc.
var etcFiles = []string{"hostname", "hosts", "resolv.conf"}

// mountPoints is a layer above every image, so that the points do not count as a container's changes.
var mountPoints = host.Layer{Key: "mounts-1", Entries: func(context.Context) fstree.Stream {
	return func(sink fstree.Sink) error {
		for _, p := range []string{".dockerenv", "dev/", "etc/", "etc/hostname", "etc/hosts", "etc/resolv.conf", "proc/", "sys/"} {
			e := fstree.Entry{Path: strings.TrimSuffix(p, "/"), Meta: fstree.Meta{Kind: fstree.File, Mode: 0o755}}
			if e.Path != p {
				e.Kind = fstree.Dir
			}
			if err := sink(e, strings.NewReader("")); err != nil {
				return err
			}
		}
		return nil
	}
}}

// mounted is a container's overlay, in a mount namespace that nothing is in. Two
// overlays must not share an upper directory, so all who need one share this.
type mounted struct {
	namespace *os.File
	layers    host.Stack
	renames   *renames.Helper
	users     int
}

// mount returns the overlay, which lasts until release.
func (r *Runtime) mount(ctx context.Context, root *lifecycle.Rootfs) (_ *mounted, release func(), err error) {
	s := r.slot(root.ID)
	s.mounting.Lock()
	defer s.mounting.Unlock()
	if s.mounted == nil {
		m := new(mounted)
		if m.layers, err = host.Unpack(ctx, r.store.Dir(), append(host.ImageLayers(r.store.Blobs(), root.Layers), mountPoints), func(string) {}); err != nil {
			return nil, nil, err
		}
		if err = s.prepare(); err == nil {
			err = host.WithOverlay(s.dir, m.layers.Dirs(), root.Volatile, func(merged *rootfs.Root) (err error) {
				if m.renames, err = renames.New(s.dir, merged, s.logWarning); err != nil {
					return err
				}
				m.namespace, err = os.Open("/proc/thread-self/ns/mnt")
				return err
			})
		}
		if err != nil {
			m.layers.Close()
			return nil, nil, err
		}
		s.mounted = m
	}
	m := s.mounted
	m.users++
	return m, func() {
		s.mounting.Lock()
		defer s.mounting.Unlock()
		if m.users--; m.users == 0 {
			m.renames.Close()
			_ = m.namespace.Close()
			m.layers.Close()
			s.mounted = nil
		}
	}, nil
}

func (s *slot) logWarning(message string) { log.Printf("container %s: %s", s.id, message) }

// openMerged opens the container's overlay, without its other mounts.
func (m *mounted) openMerged(dir string) (merged *rootfs.Root, err error) {
	err = host.InNamespace(m.namespace, unix.CLONE_NEWNS, func() (err error) {
		merged, err = rootfs.Open(filepath.Join(dir, host.MergedDir))
		return err
	})
	return merged, err
}

// prepare makes what is missing of a container's directory.
func (s *slot) prepare() error {
	upper := filepath.Join(s.dir, host.UpperDir)
	if _, err := os.Stat(upper); err == nil {
		return nil
	}
	if err := os.MkdirAll(s.dir, 0o700); err != nil {
		return err
	}
	for _, name := range etcFiles {
		file := filepath.Join(s.dir, name)
		if err := os.WriteFile(file, nil, 0o600); err != nil {
			return err
		}
		if err := os.Chmod(file, 0o644); err != nil {
			return err
		}
	}
	if err := os.Mkdir(upper, 0o700); err != nil {
		return err
	}
	// This is the mode of the container's root.
	return os.Chmod(upper, 0o755)
}

// allMounts returns a container's mounts, each after those that it is inside. Its /etc files come from etcDir.
func allMounts(root *lifecycle.Rootfs, etcDir string) (all []lifecycle.Mount) {
	for _, name := range etcFiles {
		if target := "/etc/" + name; !slices.ContainsFunc(root.Mounts, func(m lifecycle.Mount) bool { return m.Target == target }) {
			all = append(all, lifecycle.Mount{Source: filepath.Join(etcDir, name), Target: target, ReadOnly: root.ReadOnly})
		}
	}
	all = append(all, root.Mounts...)
	slices.SortStableFunc(all, func(a, b lifecycle.Mount) int { return strings.Count(a.Target, "/") - strings.Count(b.Target, "/") })
	return all
}

// view calls fn with the container's files, and all its mounts but those of tmpfs, which only its processes have.
func (r *Runtime) view(ctx context.Context, root *lifecycle.Rootfs, fn func(*rootfs.Root) error) error {
	m, release, err := r.mount(ctx, root)
	if err != nil {
		return err
	}
	defer release()
	dir := r.slot(root.ID).dir
	return host.InNamespace(m.namespace, unix.CLONE_NEWNS, func() error {
		if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
			return os.NewSyscallError("unshare", err)
		}
		merged, err := rootfs.Open(filepath.Join(dir, host.MergedDir))
		if err != nil {
			return err
		}
		defer merged.Close()
		for _, mount := range allMounts(root, dir) {
			if mount.Source == "" {
				continue
			}
			if mount.MakeSource {
				_ = os.MkdirAll(mount.Source, 0o755) // it may be a file; if it is absent, Bind says so
			}
			if err := merged.Bind(mount.Source, mount.Target, mount.ReadOnly); err != nil {
				return fmt.Errorf("mount %s: %w", mount.Source, err)
			}
		}
		return fn(merged)
	})
}

// seed fills each empty volume with what the image has in its place.
func (r *Runtime) seed(ctx context.Context, root *lifecycle.Rootfs) error {
	empty := slices.DeleteFunc(slices.Clone(root.Mounts), func(m lifecycle.Mount) bool {
		entries, err := os.ReadDir(m.Source)
		return !m.Seed || err != nil || len(entries) > 0
	})
	if len(empty) == 0 {
		return nil
	}
	bare := *root
	bare.Mounts = nil
	return r.view(ctx, &bare, func(files *rootfs.Root) error {
		for _, m := range empty {
			source, err := files.Sub(m.Target)
			if err != nil {
				continue // the image has no such directory
			}
			volume, err := rootfs.Open(m.Source)
			if err == nil {
				err = errors.Join(volume.Apply(source.CopyOut(".")), volume.Close())
			}
			if _ = source.Close(); err != nil {
				return fmt.Errorf("fill the volume at %s: %w", m.Target, err)
			}
		}
		return nil
	})
}

// fileReader lets sandbox.LookupUser read a root.
type fileReader struct{ *rootfs.Root }

func (r fileReader) CopyOut(_ context.Context, p string, sink fstree.Sink) error {
	return r.Root.CopyOut(p)(sink)
}
