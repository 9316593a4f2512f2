package mcp

import (
	"fmt"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
)

func TestClipCutsBetweenCharacters(t *testing.T) {
	for _, pad := range []string{"", "a", "aa", "aaa"} {
		short := pad + strings.Repeat("😀", maxBytes/4-1)
		testbed.Equal(t, "a text that fits is whole", clipped(short) == short, true)

		long := pad + strings.Repeat("😀", maxBytes) + pad
		parts := strings.Split(clipped(long), "\n")
		head, gap, end := parts[0], parts[1], parts[2]
		testbed.Equal(t, "both ends are the text's own", strings.HasPrefix(long, head) && strings.HasSuffix(long, end), true)
		testbed.Equal(t, "the gap", gap, fmt.Sprintf("[%d bytes left out]", len(long)-len(head)-len(end)))
	}
}
