package snapshot

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"path"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/state"
)

const (
	formatVersion = 1
	manifestKind  = "belay.snapshot"

	maxManifestBytes = 4 << 20
)

// Manifest describes a snapshot.
type Manifest struct {
	// Image is the pinned reference of the base image.
	Image    string   `json:"image"`
	Settings Settings `json:"settings"`
	// Layers is in order, oldest first.
	Layers []Layer `json:"layers,omitempty"`
	// Lab, in place of Layers, has the files of a Compose project. Image then
	// names the project, and Settings has only what was asked for beyond it.
	Lab *Lab `json:"lab,omitempty"`
}

// Lab is the files of all of a Compose project, as of one instant.
type Lab struct {
	// Service is the default service.
	Service string `json:"service"`
	// Containers is keyed by service, with "#2" and so on for further replicas.
	Containers map[string]Container `json:"containers"`
	// Volumes has each named volume's layers, which start from an empty directory.
	Volumes map[string][]Layer `json:"volumes,omitempty"`
}

// Container is the files of one of a lab's containers.
type Container struct {
	Image  string  `json:"image"`
	Layers []Layer `json:"layers,omitempty"`
	// Finished is set if its command had exited with 0, and is not to run again.
	Finished bool `json:"finished,omitempty"`
}

// Chains returns every chain of layers in the snapshot.
func (m *Manifest) Chains() [][]Layer {
	chains := [][]Layer{m.Layers}
	if m.Lab != nil {
		for _, c := range m.Lab.Containers {
			chains = append(chains, c.Layers)
		}
		chains = slices.AppendSeq(chains, maps.Values(m.Lab.Volumes))
	}
	return chains
}

// Settings is a container.ContainerSpec with the image's defaults filled in.
type Settings struct {
	Entrypoint []string          `json:"entrypoint,omitempty"`
	Cmd        []string          `json:"cmd,omitempty"`
	Env        map[string]string `json:"env,omitempty"`
	User       string            `json:"user,omitempty"`
	Workdir    string            `json:"workdir"`
	// GiveWorkdir has the next sandbox make Workdir its user's own. Apply sets it
	// if it changes either, and the snapshots of that sandbox are without it.
	GiveWorkdir bool `json:"give_workdir,omitempty"`
	Sudo        bool `json:"sudo,omitempty"`
	// Dormant keeps the entrypoint and the healthcheck from running, in a sandbox that is only to be looked at.
	Dormant bool `json:"dormant,omitempty"`

	CPUs        float64 `json:"cpus,omitempty"`
	MemoryBytes int64   `json:"memory_bytes,omitempty"`
	Pids        int64   `json:"pids,omitempty"`
	ShmBytes    int64   `json:"shm_bytes,omitempty"`

	Network container.NetworkMode `json:"network"`
	Allow   []string              `json:"allow,omitempty"`

	Exclude  []string `json:"exclude,omitempty"`
	MaxBytes int64    `json:"max_bytes,omitempty"`
}

// Apply makes the settings follow a spec: in sudo, the limits, the network and
// the snapshot policy, and in whatever else the spec sets.
func (s *Settings) Apply(spec *container.ContainerSpec) {
	if spec.Entrypoint != nil {
		s.Entrypoint, s.Cmd = slices.Clone(spec.Entrypoint), nil
	}
	if spec.Cmd != nil {
		s.Cmd = slices.Clone(spec.Cmd)
	}
	env := map[string]string{}
	maps.Copy(env, s.Env)
	maps.Copy(env, spec.Env)
	s.Env = env
	user, workdir := cmp.Or(spec.User, s.User), cmp.Or(spec.Workdir, s.Workdir)
	if user != s.User || workdir != s.Workdir {
		s.GiveWorkdir = true
	}
	s.User, s.Workdir = user, workdir
	s.Sudo = spec.Sudo
	s.ShmBytes = spec.Resources.ShmBytes
	s.CPUs, s.MemoryBytes, s.Pids = spec.Resources.CPUs, spec.Resources.MemoryBytes, cmp.Or(spec.Resources.Pids, s.Pids)
	s.Network, s.Allow = cmp.Or(spec.Network.Mode, container.NetworkNone), slices.Clone(spec.Network.Allow)
	s.Exclude, s.MaxBytes = nil, spec.Snapshot.MaxBytes
	for _, pattern := range spec.Snapshot.Exclude {
		if pattern != "" {
			pattern = path.Clean(pattern)
		}
		s.Exclude = append(s.Exclude, pattern)
	}
}

// header opens each JSON document of the format.
type header struct {
	Kind    string `json:"kind"`
	Version int    `json:"version"`
}

type manifestDocument struct {
	header
	*Manifest
}

// Save stores m, whose layers must be stored already.
func Save(ctx context.Context, blobs state.Blobs, m *Manifest) (container.SnapshotRef, error) {
	d, err := putDocument(ctx, blobs, manifestDocument{header{manifestKind, formatVersion}, m}, maxManifestBytes)
	return container.SnapshotRef(d), err
}

// Load reads the manifest that ref names.
func Load(ctx context.Context, blobs state.Blobs, ref container.SnapshotRef) (*Manifest, error) {
	d, err := digest.Parse(string(ref))
	if err != nil {
		return nil, fault.Newf(container.ErrInvalid, "%q is not a snapshot reference, which is sha256: and 64 hex digits", string(ref))
	}
	m := new(Manifest)
	if err := getDocument(ctx, blobs, d, manifestKind, maxManifestBytes, m); err != nil {
		return nil, err
	}
	if err := m.check(); err != nil {
		return nil, fault.Newf(state.ErrDamaged, "snapshot %s is damaged: %w", ref, err)
	}
	return m, nil
}

func (m *Manifest) check() error {
	for _, chain := range m.Chains() {
		if len(chain) > maxLayers {
			return fmt.Errorf("it has %d layers, and the format allows %d", len(chain), maxLayers)
		}
		for _, l := range chain {
			if l.Digest.Validate() != nil || l.Size < 0 {
				return fmt.Errorf("%q is not a layer", string(l.Digest))
			}
		}
	}
	return nil
}

func putDocument[T any](ctx context.Context, blobs state.Blobs, document T, limit int) (digest.Digest, error) {
	data, err := json.Marshal(document)
	if err != nil {
		return "", err
	}
	if len(data) > limit {
		return "", fault.Newf(container.ErrInvalid, "the snapshot's description takes %d bytes, and the format allows %d", len(data), limit)
	}
	return blobs.Put(ctx, bytes.NewReader(data))
}

func getDocument[T any](ctx context.Context, blobs state.Blobs, d digest.Digest, kind string, limit int64, into *T) error {
	data, err := state.ReadBlob(ctx, blobs, d, limit)
	if err != nil {
		return err
	}
	var h header
	if err := json.Unmarshal(data, &h); err != nil || h.Kind != kind || h.Version < 1 {
		return fault.Newf(container.ErrInvalid, "blob %s is not a %s", d, kind)
	}
	if h.Version > formatVersion {
		return fault.Newf(state.ErrNewerFormat, "%s %s has format %d, and this belay reads up to %d; upgrade belay", kind, d, h.Version, formatVersion)
	}
	if err := json.Unmarshal(data, into); err != nil {
		return fault.Newf(state.ErrDamaged, "%s %s is damaged: %w", kind, d, err)
	}
	return nil
}
