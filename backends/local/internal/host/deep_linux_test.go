package host

import (
	"strings"
	"testing"
)

func TestFirstTooDeep(t *testing.T) {
	name := func(n int) string { return strings.Repeat("d", n) }
	for _, c := range []struct {
		what, path string
		want       bool
	}{
		{"a short path", "a/b", false},
		{"the longest that fits, with its leading slash", name(100) + "/" + name(154), false},
		{"one byte more", name(100) + "/" + name(155), true},
		{"a child of the longest that fits", name(100) + "/" + name(154) + "/a", true},
		{"a child of one that does not", name(100) + "/" + name(155) + "/a", false},
	} {
		if got := firstTooDeep(c.path); got != c.want {
			t.Errorf("%s: got %v, want %v", c.what, got, c.want)
		}
	}
}
