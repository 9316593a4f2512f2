package tail_test

import (
	"io"
	"testing"

	"github.com/belay-run/belay/internal/tail"
	"github.com/belay-run/belay/internal/testbed"
)

func TestStartsBetweenCharacters(t *testing.T) {
	for size, want := range map[int]string{2: "", 3: "語", 5: "語", 6: "本語", 8: "本語", 9: "日本語", 99: "日本語"} {
		b := tail.New(size)
		_, _ = io.WriteString(b, "日本")
		_, _ = io.WriteString(b, "語")
		testbed.Equal(t, "the end", b.String(), want)
	}
}

func TestKeepsBytesThatItDidNotCut(t *testing.T) {
	b := tail.New(4)
	_, _ = io.WriteString(b, "\x80\x80a")
	testbed.Equal(t, "the end", b.String(), "\x80\x80a")
}
