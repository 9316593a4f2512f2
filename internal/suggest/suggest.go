// Package suggest finds what a mistyped name was meant to be.
package suggest

import (
	"fmt"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"

	"github.com/belay-run/belay/internal/cut"
)

// Hint returns the end of a message about a wrong name: the nearest of the valid ones, or else a list of them.
func Hint(wrong string, valid []string) string {
	if len(valid) == 0 {
		return "there are none"
	}
	valid = slices.Sorted(slices.Values(valid))
	wrong = strings.ToLower(cut.Head(wrong, 100))
	letters := func(s string) []byte { return slices.Sorted(slices.Values([]byte(s))) }
	distance := func(name string) int {
		name = strings.ToLower(name)
		d := levenshtein.ComputeDistance(wrong, name)
		if d == 2 && slices.Equal(letters(wrong), letters(name)) { // two letters swapped are one slip
			return 1
		}
		return d
	}
	nearest := slices.MinFunc(valid, func(a, b string) int { return distance(a) - distance(b) })
	if distance(nearest) <= max(min(2, (len(wrong)+1)/3), len(wrong)/3, 1) || len(wrong) > 2 && (strings.HasPrefix(wrong, nearest) || strings.HasPrefix(nearest, wrong)) {
		return fmt.Sprintf("did you mean %q?", nearest)
	}
	if len(valid) > 20 {
		valid = append(valid[:20], "...")
	}
	return "use one of: " + strings.Join(valid, ", ")
}
