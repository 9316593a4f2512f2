package cli

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
)

func TestLongLinesOfConcurrentStepsAreCutBetweenCharacters(t *testing.T) {
	text := strings.Repeat("é語😀", 30_000)
	for _, size := range []int{1000, 16<<10 + 1, 32 << 10, len(text)} {
		out, err := os.Create(filepath.Join(t.TempDir(), "stdout"))
		testbed.Check(t, err)
		p := newProgress(out, out)
		steps := []string{"a", "b"}
		for _, piece := range append(slices.Collect(slices.Chunk([]byte(text), size)), []byte("\n")) {
			for _, step := range steps {
				chunk := container.IOChunk{Stream: container.Stdout, Data: piece}
				p.observe(engine.Event{Kind: engine.EventOutput, Step: step, Concurrent: true, Output: chunk})
			}
		}
		testbed.Check(t, out.Close())
		shown, err := os.ReadFile(out.Name())
		testbed.Check(t, err)

		joined := map[string]string{}
		for line := range strings.Lines(string(shown)) {
			step, part, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " | ")
			if part == "" || !utf8.ValidString(part) {
				t.Fatalf("in pieces of %d bytes, a line is empty or splits a character", size)
			}
			joined[step] += part
		}
		for _, step := range steps {
			testbed.Equal(t, "all of the text is shown", joined[step] == text, true)
		}
	}
}
