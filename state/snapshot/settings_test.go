package snapshot_test

import (
	"bytes"
	"os"
	"testing"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
	"github.com/belay-run/belay/state/snapshot"
)

func TestGoldenManifestWithSudoOpens(t *testing.T) {
	golden, err := os.ReadFile("testdata/manifest-v1-sudo.json")
	testbed.Check(t, err)
	blobs := state.NewMemoryBlobs()
	ref, err := blobs.Put(t.Context(), bytes.NewReader(golden))
	testbed.Check(t, err)
	m, err := snapshot.Load(t.Context(), blobs, container.SnapshotRef(ref))
	testbed.Check(t, err)
	testbed.Equal(t, "sudo", m.Settings.Sudo, true)
	testbed.Equal(t, "give_workdir", m.Settings.GiveWorkdir, true)
	testbed.Equal(t, "shm_bytes", m.Settings.ShmBytes, 1<<30)
}

func TestApplyFollowsTheSpec(t *testing.T) {
	for name, c := range map[string]struct {
		spec container.ContainerSpec
		give bool
	}{
		"neither user nor workdir": {spec: container.ContainerSpec{Sudo: true}},
		"the same of both":         {spec: container.ContainerSpec{User: "dev", Workdir: "/w"}},
		"another user":             {spec: container.ContainerSpec{User: "app"}, give: true},
		"another workdir":          {spec: container.ContainerSpec{Workdir: "/app", Resources: container.Resources{ShmBytes: 5}}, give: true},
	} {
		s := snapshot.Settings{User: "dev", Workdir: "/w", Sudo: true, ShmBytes: 1 << 30}
		s.Apply(&c.spec)
		testbed.Equal(t, name+": GiveWorkdir", s.GiveWorkdir, c.give)
		testbed.Equal(t, name+": Sudo", s.Sudo, c.spec.Sudo)
		testbed.Equal(t, name+": ShmBytes", s.ShmBytes, c.spec.Resources.ShmBytes)
	}
}
