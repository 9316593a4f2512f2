package ui

import (
	"strings"
	"testing"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
)

func TestWindowStartsBetweenCharacters(t *testing.T) {
	for _, pad := range []string{"", "a", "aa"} {
		text := strings.Repeat("語", windowBytes) + pad
		var w window
		w.add(container.Stderr, []byte("é"))
		w.add(container.Stdout, []byte(text))
		shown := string(w.Pieces[0].Data)
		testbed.Equal(t, "it starts with a character", strings.HasPrefix(shown, "語"), true)
		testbed.Equal(t, "it is full, and no more", len(shown) >= windowBytes && len(shown) < windowBytes+3, true)
		testbed.Equal(t, "its end", w.end(), int64(len("é"+text)))
	}
}

func TestLongLineOfAPatchIsCutBetweenCharacters(t *testing.T) {
	var f filePatch
	f.add("@@ -0,0 +1 @@")
	f.add("+" + strings.Repeat("😀", maxLineBytes))
	testbed.Equal(t, "the line", f.Lines[1], "+"+strings.Repeat("😀", (maxLineBytes-1)/4)+"…")
}
