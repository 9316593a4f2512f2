//go:build slow

package backendtest

import (
	"flag"
	"fmt"
	"slices"
	"testing"
)

var restoreSeed = flag.Uint64("restore-seed", 2, "the first seed of the long check that a restore changes no result")

// RunRestores is the long form of the check that a restore changes no result.
func RunRestores(t *testing.T, newBackend Factory) {
	s := newSuite(t, newBackend)
	trials := []trial{
		// After a start, a restore comes between any two operations of a story.
		{seed: *restoreSeed, stories: 128, rounds: append([]int{30}, slices.Repeat([]int{1}, 12)...)},
		// These write enough files for a backend to watch them rather than scan them.
		{seed: *restoreSeed + 1, stories: 400, rounds: []int{40, 20, 20, 20, 20}},
	}
	for _, trial := range trials {
		t.Run(fmt.Sprint("Seed", trial.seed), func(t *testing.T) { trial.run(s.fixture(t, newBackend)) })
	}
}
