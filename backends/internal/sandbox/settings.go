package sandbox

import (
	"cmp"
	"maps"
	"math"
	"path"
	"slices"
	"strings"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/state/snapshot"
)

const (
	defaultPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

	// Below these, a sandbox cannot start.
	minCPUs   = 0.01
	minMemory = 16 << 20
	minPids   = 32
)

func invalid(format string, args ...any) error {
	return fault.Newf(container.ErrInvalid, format, args...)
}

// WithDefaults fills in what s leaves to the image, but for the entrypoint and command.
func WithDefaults(s snapshot.Settings, image *v1.Config) snapshot.Settings {
	env := map[string]string{"PATH": defaultPath}
	for _, kv := range image.Env {
		if name, value, ok := strings.Cut(kv, "="); ok && name != "" {
			env[name] = value
		}
	}
	maps.Copy(env, s.Env)
	s.Env, s.User, s.Workdir = env, cmp.Or(s.User, image.User), cmp.Or(s.Workdir, path.Join("/", image.WorkingDir))
	s.Pids = cmp.Or(s.Pids, DefaultPids)
	return s
}

// Settle returns all the settings of a sandbox that spec makes of an image.
func Settle(spec *container.ContainerSpec, image *v1.Config) snapshot.Settings {
	s := snapshot.Settings{Entrypoint: image.Entrypoint, Cmd: image.Cmd}
	s.Apply(spec)
	return WithDefaults(s, image)
}

// CheckSettings refuses settings, from a spec or a manifest, that no backend could honour.
func CheckSettings(s *snapshot.Settings) error {
	switch {
	case !path.IsAbs(s.Workdir):
		return invalid("the working directory %q must be an absolute path", s.Workdir)
	case s.CPUs != 0 && !(s.CPUs >= minCPUs && s.CPUs < math.MaxInt16):
		return invalid("a limit of %v CPUs is out of range; use %v or more", s.CPUs, minCPUs)
	case s.MemoryBytes != 0 && s.MemoryBytes < minMemory:
		return invalid("a memory limit of %d bytes is too small; use 16MiB or more", s.MemoryBytes)
	case s.Pids < minPids:
		return invalid("a limit of %d processes is too small; use %d or more", s.Pids, minPids)
	case s.ShmBytes < 0:
		return invalid("the size of /dev/shm must be positive, not %d", s.ShmBytes)
	case s.MaxBytes < 0:
		return invalid("the snapshot size cap must be positive, not %d", s.MaxBytes)
	case s.Network != container.NetworkNone && s.Network != container.NetworkFull && s.Network != container.NetworkAllow:
		return invalid("%q is not a network mode; use none, allow or full", s.Network)
	case len(s.Allow) > 0 && s.Network != container.NetworkAllow:
		return invalid("a list of destinations is only for the network mode allow")
	}
	for _, pattern := range s.Exclude {
		if err := fstree.CheckExclude(pattern); err != nil {
			return invalid("snapshot exclusion: %w", err)
		}
	}
	_, err := environ(s.Env)
	return err
}

// environ merges sets of variables, the later winning, into sorted NAME=value pairs.
func environ(sets ...map[string]string) ([]string, error) {
	merged := map[string]string{}
	for _, set := range sets {
		maps.Copy(merged, set)
	}
	var env []string
	for _, name := range slices.Sorted(maps.Keys(merged)) {
		if name == "" || strings.ContainsAny(name, "=\x00") {
			return nil, invalid("%q cannot be the name of an environment variable", name)
		}
		env = append(env, name+"="+merged[name])
		if err := checkArg("the variable "+name, env[len(env)-1]); err != nil {
			return nil, err
		}
	}
	return env, nil
}

// maxArgBytes is Linux's limit on one argument or variable, with its final NUL.
const maxArgBytes = 128 << 10

func checkArg(what, value string) error {
	switch {
	case strings.ContainsRune(value, 0):
		return invalid("%s holds a NUL byte, which Linux cannot pass to a program", what)
	case len(value) >= maxArgBytes:
		return invalid("%s takes %d bytes, and Linux allows less than 128 KiB; pass it in a file", what, len(value))
	}
	return nil
}
