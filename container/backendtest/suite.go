// Package backendtest is the contract suite for implementations of container.Backend.
//
// Call [Run] from a test. It asks the backend's Caps what to expect, never its name.
package backendtest

import (
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
)

// Factory returns a backend whose snapshots go to blobs, and which is released
// when t ends. The backend must also be a container.Archiver.
type Factory func(t *testing.T, blobs state.Blobs) container.Backend

// Run checks a backend against the contract, each case in a parallel subtest.
// Under go test -short, the cases that move a gibibyte or repeat themselves do less of it.
//
// If the backend has a shell, its images are OCI layouts, which Run builds with
// the go command and a static busybox from the PATH. If it has none, it must
// stand in for these programs, given as argv:
//
//	echo WORD    env    cat    false    sleep SECONDS    rm -r PATH
func Run(t *testing.T, newBackend Factory) {
	s := newSuite(t, newBackend)
	cases := []map[string]func(*fixture){lifecycleCases, execCases, copyCases, snapshotCases, restoreCases, surveyCases}
	if s.caps.Shell {
		cases = append(cases, imageCases, processCases, shellCopyCases, shellSnapshotCases, containmentCases, settingCases)
	}
	for _, group := range cases {
		for name, run := range group {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				run(s.fixture(t, newBackend))
			})
		}
	}
}

// needs skips a case, or a part of one, that is about what the backend does not promise.
func (f *fixture) needs(promised bool, what string) {
	if !promised {
		f.Skip("the backend's Caps lack " + what)
	}
}

// RunPortability checks that what one backend saves, another restores. Both need a shell.
func RunPortability(t *testing.T, from, to Factory) {
	f := newSuite(t, from).fixture(t, from)
	target := *f
	target.use(to(t, f.blobs))
	checkFileRows(f, &target)
}

type suite struct {
	caps container.Caps
	// tools holds busybox and the probe program, and image is that with the files that cases start from.
	tools v1.Layer
	probe testbed.File
	image string
}

func newSuite(t *testing.T, newBackend Factory) *suite {
	s := &suite{caps: newBackend(t, state.NewMemoryBlobs()).Capabilities(), image: "any-image"}
	if s.caps.Shell {
		s.probe = testbed.Program(t, "usr/bin/probe", testbed.Static(t, "internal/testbed/probe"))
		s.tools = testbed.Layer(t, append(testbed.BusyboxFiles(t), s.probe))
		config := v1.Config{Env: []string{"FROM_IMAGE=yes"}, Volumes: map[string]struct{}{"/volume": {}}}
		s.image = testbed.Layout(t, testbed.Image(t, config, s.tools, testbed.Layer(t, imageFiles)))
	}
	return s
}
