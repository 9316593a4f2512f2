//go:build slow

package ignore_test

import (
	"fmt"
	"testing"
)

func TestSlowAgreesWithGitOnManySeeds(t *testing.T) {
	for seed := range uint64(3) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { compareWithGit(t, 100+seed, 2000) })
	}
}
